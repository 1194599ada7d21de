"""A node's own certificate and private key, used both for TLS and to sign messages."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qpq_protocol._util.files import StrPath, read_small, refuse_existing, write_new
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.pki.chain import (
    RSA_PADDING,
    UNREADABLE,
    CertificateError,
    Chain,
    as_ascii,
    ecdsa,
    is_issued_by,
    read_pem,
)
from qpq_protocol.pki.issuers import check_own_constraints
from qpq_protocol.pki.support import unsupported_in_handshake

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class Identity:
    """This side's certificate and private key, which open its TLS connections and sign its messages.

    Make one with `load`, `from_pem` or `generate`. The key is ECDSA P-256 or P-384, or RSA of 2048 to 8192
    bits.

    Attributes:
        chain: The certificate, with its intermediates.
        folder: Where it was loaded from, or None.
    """

    def __init__(self, chain: Chain, key: PrivateKey) -> None:
        self.chain = chain
        self._key = key
        self.folder: Path | None = None

    @classmethod
    def load(cls, folder: StrPath, *, password: str | bytes | None = None) -> Self:
        """Read an identity from a folder.

        Args:
            folder: Holds `cert.pem` (the certificate, then any intermediates) and `key.pem`, or else
                `tls.crt` and `tls.key`, as Kubernetes mounts them.
            password: The key's password, if it is encrypted.

        Raises:
            InputError: A file cannot be read, or for any of the reasons of `from_pem`.
        """
        certificate, key = identity_files(folder)
        pems = read_small(certificate, "the certificate"), read_small(key, "the private key")
        identity = cls(*_parse(*pems, password, str(certificate), str(key)))
        identity.folder = Path(folder)
        return identity

    @classmethod
    def from_pem(cls, certificate: bytes, key: bytes, *, password: str | bytes | None = None) -> Self:
        """Make an identity from PEM text, so that a key from a secret store never touches the disk.

        Args:
            certificate: This side's certificate, then each issuer after what it issued.
            key: Its private key.
            password: The key's password, if it is encrypted.

        Raises:
            InputError: The text is not PEM, the chain is out of order, a key or a signature is of an
                unsupported kind, the key is not the certificate's, or the password is missing or wrong.
        """
        return cls(*_parse(certificate, key, password, "the certificate", "the private key"))

    @classmethod
    def generate(cls, name: str, *, days: int = 365) -> Self:
        """A new self-signed P-256 identity that can both listen and connect.

        Args:
            name: Its common name: 1 to 64 bytes of printable text.
            days: For how long it is valid, from 1 to 36,500.

        Raises:
            InputError: The name or the days are out of range.
        """
        if not name.strip() or not name.isprintable() or len(name.encode()) > 64:
            raise InputError(
                f"an identity's name must be 1 to 64 bytes of printable text, not {quoted(name)}"
            )
        if not 1 <= days <= 36_500:
            raise InputError(f"an identity must be valid for 1 to 36,500 days, not {days}")
        key = ec.generate_private_key(ec.SECP256R1())
        key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        # TLS finds a pin by its subject, so a renewed identity must not share the old one's.
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.SERIAL_NUMBER, key_id.digest[:8].hex()),
                x509.NameAttribute(NameOID.COMMON_NAME, name),
            ]
        )
        labels = (re.sub("[^a-z0-9]+", "-", label).strip("-")[:63] for label in name.lower().split("."))
        host = ".".join(filter(None, labels))
        if not re.search("[a-z]", host):  # Digits alone would be taken for an IP address.
            host = "qpq"
        now = datetime.now(UTC)
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        certificate = (
            x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(hours=1))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(key_id, critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(Chain([certificate]), key)

    @property
    def name(self) -> str:
        """The certificate's common name, or else its first alternative name."""
        return self.chain.name

    @property
    def fingerprint(self) -> str:
        """The certificate's SHA-256, to compare with the partner over another channel."""
        return self.chain.sha256.hex()

    @property
    def certificate(self) -> bytes:
        """The PEM text that the partner needs in order to trust this identity."""
        return self.chain.pem

    def __repr__(self) -> str:
        return f"<Identity {self.chain}>"

    def save(self, folder: StrPath, *, password: str | bytes | None = None) -> None:
        """Write `cert.pem`, and a `key.pem` that only its owner can read.

        Args:
            folder: Where to write. It is made if it is missing.
            password: If given, the key is encrypted with it.

        Raises:
            InputError: The folder cannot be made, or already holds an identity.
        """
        certificate, key = identity_files(folder)
        refuse_existing(certificate, key)
        write_new(key, self.key_pem(password), private=True)
        write_new(certificate, self.certificate)

    def key_pem(self, password: str | bytes | None = None) -> bytes:
        """The private key as PEM text, encrypted if there is a password."""
        secret = _encoded(password)
        cipher = serialization.BestAvailableEncryption(secret) if secret else serialization.NoEncryption()
        return self._key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, cipher)

    def sign(self, data: bytes) -> bytes:
        """Sign with the algorithm that the specification gives for this kind of key."""
        if isinstance(self._key, rsa.RSAPrivateKey):
            return self._key.sign(data, RSA_PADDING, hashes.SHA256())
        return self._key.sign(data, ecdsa(self._key.curve))

    def check(self, *, listening: bool) -> None:
        """Raise `InputError` for anything that would otherwise surface as a failed handshake."""
        try:
            self.chain.check_dates(datetime.now(UTC))
            self.chain.check_usage(listening=listening)
            check_own_constraints(self.chain)
        except CertificateError as error:
            raise InputError(f"this side's identity cannot be used: {error}") from None


def identity_files(folder: StrPath) -> tuple[Path, Path]:
    """The paths of the certificate and the key in an identity's folder."""
    usual = Path(folder, "cert.pem"), Path(folder, "key.pem")
    mounted = Path(folder, "tls.crt"), Path(folder, "tls.key")
    with suppress(OSError):  # Reading the files will say what is wrong with the folder.
        if not all(path.exists() for path in usual) and any(path.exists() for path in mounted):
            return mounted
    return usual


def _encoded(password: str | bytes | None) -> bytes | None:
    return (password.encode() if isinstance(password, str) else password) or None


def _check_links(chain: Chain) -> None:
    """Raise `CertificateError` unless each certificate is signed by the next, in a way that gRPC can check."""
    for index, (subject, issuer) in enumerate(pairwise(chain.certificates), start=1):
        is_signed = is_issued_by(subject, issuer)
        with suppress(*UNREADABLE):
            # gRPC does not check a root's signature for a pin.
            matters = subject.issuer == issuer.subject and (issuer in chain.intermediates or not is_signed)
            if matters and (cause := next(unsupported_in_handshake([subject, issuer]), None)):
                raise CertificateError(
                    f"the chain cannot be checked: {cause}. Leave certificate {index + 1} and those after it "
                    "out of the file, and have the partner pin this side's own"
                )
        if not is_signed:
            raise CertificateError(
                f"certificate {index} was not issued by certificate {index + 1}. "
                "Put this side's own certificate first, and each issuer after what it issued"
            )


def _parse(
    certificate: bytes, key_pem: bytes, password: str | bytes | None, certificate_place: str, key_place: str
) -> tuple[Chain, PrivateKey]:
    try:
        chain = Chain(read_pem(certificate))
        _check_links(chain)
    except CertificateError as error:
        raise InputError(f"{certificate_place}: {error}") from None
    key_pem = as_ascii(key_pem)
    encrypted = b"ENCRYPTED" in key_pem
    if encrypted and not password:
        raise InputError(
            f"{key_place} is encrypted: give its password (on the command line, in QPQ_KEY_PASSWORD)"
        )
    try:
        key = serialization.load_pem_private_key(key_pem, _encoded(password) if encrypted else None)
    except UNREADABLE:
        cause = "the password is wrong" if encrypted else "it holds no readable PEM private key"
        raise InputError(f"{key_place}: {cause}") from None
    if not isinstance(key, PrivateKey) or key.public_key() != chain.key:
        raise InputError(f"{key_place} does not match {certificate_place}: they are not a pair")
    return chain, key
