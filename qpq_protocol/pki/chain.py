"""A certificate with its intermediates: the public half of an identity."""

import hashlib
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Self, TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qpq_protocol._util.files import decode_text
from qpq_protocol._util.text import quoted
from qpq_protocol.limits import MAX_CHAIN_LENGTH

_E = TypeVar("_E", bound=x509.ExtensionType)

RSA_PADDING = padding.PSS(padding.MGF1(hashes.SHA256()), salt_length=32)
_CURVE_HASHES = {"secp256r1": hashes.SHA256(), "secp384r1": hashes.SHA384()}
_USABLE_KEYS = "use ECDSA P-256, P-384, or RSA of 2048 to 8192 bits"

# The parser is lazy, so these come from reading any field of a bad certificate, not only from loading it.
UNREADABLE = (
    ValueError,
    TypeError,
    KeyError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


class CertificateError(Exception):
    """A certificate cannot be used. The caller knows whose it is, and so whose fault that is."""


class Chain:
    """A certificate, followed by its issuers.

    Every field is read here, once, so that nothing later trips over a malformed one.

    Attributes:
        alternative_names: The subject's alternative names, or None if it has no such extension.
        stated_names: Those of them that are text, for messages.
        common_names: The subject's common names.
        hosts: The names under which TLS accepts this certificate from a server. They prove nothing.
        name: What to call the certificate in a message. Its holder chose it, so it proves nothing either.
        intermediates: The issuers, without a root at their end.
        top_issuer: Who issued the last of the certificates.
        sha256: The digest of the first certificate, which is what a pin compares.
        expires: When the first of the certificates expires.
    """

    def __init__(self, certificates: Iterable[x509.Certificate]) -> None:
        self.certificates = tuple(certificates)
        if not 1 <= len(self.certificates) <= MAX_CHAIN_LENGTH:
            raise CertificateError(f"a chain must hold from 1 to {MAX_CHAIN_LENGTH} certificates")
        self.leaf = self.certificates[0]
        try:
            self.der = tuple(c.public_bytes(Encoding.DER) for c in self.certificates)
            self.key = _usable(self.leaf.public_key())
            self._windows = [(c.not_valid_before_utc, c.not_valid_after_utc) for c in self.certificates]
            common = [str(a.value) for a in self.leaf.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
            self.top_issuer = self.certificates[-1].issuer
            ends_in_root = self.top_issuer == self.certificates[-1].subject
            self.intermediates = self.certificates[1 : -1 if ends_in_root else None]
            alternative = extension(self.leaf, x509.SubjectAlternativeName)
        except UNREADABLE as error:
            raise CertificateError("the certificate is malformed") from error
        self.alternative_names = None if alternative is None else tuple(alternative)
        self.common_names = tuple(common)
        hosts = _spelled(alternative, x509.DNSName, x509.IPAddress)
        self.hosts = tuple(hosts or common)
        self.stated_names = (*hosts, *_spelled(alternative, x509.UniformResourceIdentifier, x509.RFC822Name))
        self.name = (common or self.stated_names or ["unnamed"])[0]
        self.sha256 = hashlib.sha256(self.der[0]).digest()
        self.expires = min(end for _, end in self._windows)

    @classmethod
    def from_der(cls, encoded: Iterable[bytes]) -> Self:
        try:
            return cls([x509.load_der_x509_certificate(der) for der in encoded])
        except UNREADABLE as error:
            raise CertificateError("the certificate is malformed") from error

    @property
    def pem(self) -> bytes:
        return b"".join(c.public_bytes(Encoding.PEM) for c in self.certificates)

    def __str__(self) -> str:
        return f"{quoted(self.name)} (SHA-256 {self.sha256.hex()})"

    def check_dates(self, moment: datetime) -> None:
        for index, (start, end) in enumerate(self._windows):
            which = f"an issuer of the certificate {self}" if index else f"the certificate {self}"
            if moment < start:
                raise CertificateError(
                    f"{which} is not valid until {start:%F %R} UTC, and was checked for {moment:%F %R} UTC"
                )
            if moment > end:
                raise CertificateError(f"{which} expired on {end:%F %R} UTC")

    def check_usage(self, *, listening: bool) -> None:
        """Raise `CertificateError` unless it may be used at this end of a connection. TLS would not say why."""
        purposes = extension(self.leaf, x509.ExtendedKeyUsage)
        needed, name, verb = (
            (ExtendedKeyUsageOID.SERVER_AUTH, "serverAuth", "listen")
            if listening
            else (ExtendedKeyUsageOID.CLIENT_AUTH, "clientAuth", "connect")
        )
        if purposes is not None and needed not in purposes:
            raise CertificateError(
                f"the certificate {self} cannot {verb}: its extended key usage lacks {name}"
            )
        usage = extension(self.leaf, x509.KeyUsage)
        if usage is not None and not usage.digital_signature:
            raise CertificateError(
                f"the certificate {self} cannot sign: its key usage lacks digitalSignature"
            )
        if listening and not self.hosts:
            raise CertificateError(
                f"the certificate {self} cannot listen: gRPC needs a DNS name, an IP address or a common name in it"
            )

    def verify(self, signature: bytes, data: bytes) -> None:
        try:
            if isinstance(self.key, rsa.RSAPublicKey):
                self.key.verify(signature, data, RSA_PADDING, hashes.SHA256())
            else:
                self.key.verify(signature, data, ecdsa(self.key.curve))
        except InvalidSignature:
            raise CertificateError(f"the signature is not by {self}") from None


def ecdsa(curve: ec.EllipticCurve) -> ec.ECDSA:
    return ec.ECDSA(_CURVE_HASHES[curve.name])


def extension(certificate: x509.Certificate, kind: type[_E]) -> _E | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def is_issued_by(subject: x509.Certificate, issuer: x509.Certificate) -> bool:
    """Whether `subject` names `issuer`, and bears its signature."""
    try:
        subject.verify_directly_issued_by(issuer)
    except (*UNREADABLE, InvalidSignature):
        return False
    return True


def key_kind(key: object) -> str:
    """The usual name for a public key's kind, such as P-256, RSA-2048 or Ed25519."""
    if isinstance(key, ec.EllipticCurvePublicKey):
        return re.sub(r"secp(\d+)r1", r"P-\1", key.curve.name)
    if isinstance(key, rsa.RSAPublicKey):
        return f"RSA-{key.key_size}"
    return type(key).__name__.removesuffix("PublicKey")


def read_pem(pem: bytes) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(as_ascii(pem))
    except UNREADABLE:
        hint = ", only a private key" if b"PRIVATE KEY" in pem and b"CERTIFICATE" not in pem else ""
        raise CertificateError(f"it holds no readable PEM certificate{hint}") from None


def as_ascii(pem: bytes) -> bytes:
    """Undo what mail programs and Windows editors do to PEM text."""
    lines = (line.strip() for line in decode_text(pem, "ignore").splitlines())
    return "\n".join(lines).encode("ascii", "ignore") + b"\n"


def _spelled(names: Iterable[x509.GeneralName] | None, *kinds: type[x509.GeneralName]) -> list[str]:
    return [str(name.value) for kind in kinds for name in names or () if isinstance(name, kind)]


def _usable(key: object) -> ec.EllipticCurvePublicKey | rsa.RSAPublicKey:
    """Return a key that gRPC can use. Refuse any other by name, since its handshake would fail unexplained."""
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVE_HASHES:
        return key
    if isinstance(key, rsa.RSAPublicKey) and 2048 <= key.key_size <= 8192:
        return key
    raise CertificateError(f"its key is {key_kind(key)}, which is not supported: {_USABLE_KEYS}")
