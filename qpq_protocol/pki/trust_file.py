"""Telling whether a trusted file pins certificates or names CAs.

Most certificates say which they are. But `openssl req -x509` gives CA:TRUE and no key usage both to a root and to a
plain self-signed identity. To take a pin for a CA would let its holder certify other names, so such a certificate
counts as a CA only where nothing else can have been meant: in a bundle with other CAs, or in the only file that
could vouch for the expected names.
"""

from collections.abc import Sequence
from enum import Enum, auto

from cryptography import x509

from qpq_protocol.pki.chain import UNREADABLE, CertificateError, extension, is_issued_by, read_pem
from qpq_protocol.pki.support import called


class Kind(Enum):
    """What a certificate, or a file of them, can be trusted as."""

    PIN = auto()
    CA = auto()
    EITHER = auto()


class TrustFile:
    """The certificates of one trusted file. Raises `CertificateError` if they cannot be read.

    Attributes:
        kind: What the file is, going by its content alone.
        pins: What it pins, if it is taken for pins. The issuers that came with them are trusted for nothing.
    """

    def __init__(self, pem: bytes) -> None:
        self.certificates = read_pem(pem)
        try:
            kinds = {certificate: _kind(certificate) for certificate in self.certificates}
            issuers = [
                c for c in kinds if kinds[c] is Kind.CA or (kinds[c] is Kind.EITHER and self._issued(c))
            ]
        except UNREADABLE:
            raise CertificateError("the certificate is malformed") from None
        self.pins = [certificate for certificate in kinds if certificate not in issuers]
        first = self.certificates[0]
        is_a_chain = first in self.pins and any(is_issued_by(first, issuer) for issuer in issuers)
        if Kind.PIN in kinds.values():
            self.kind = Kind.PIN
        else:
            self.kind = Kind.CA if issuers and not is_a_chain else Kind.EITHER

    def _issued(self, issuer: x509.Certificate) -> bool:
        """Whether it has issued another of the file's certificates. A pin renewed with its old key has not."""
        return any(
            other.issuer == issuer.subject != other.subject and is_issued_by(other, issuer)
            for other in self.certificates
        )


def files_of_cas(files: Sequence[TrustFile], *, names_expected: bool) -> list[TrustFile]:
    """Those of the files that name CAs. The others hold pins."""
    clear, unclear = ([file for file in files if file.kind is kind] for kind in (Kind.CA, Kind.EITHER))
    return unclear if names_expected and not clear and len(unclear) == 1 else clear


def claims_to_be_a_ca(certificate: x509.Certificate) -> bool:
    constraints = extension(certificate, x509.BasicConstraints)
    return bool(constraints and constraints.ca)


def why_not_a_ca(pin: x509.Certificate) -> str:
    """Why a certificate counts as a pin, and what to do if it was meant as a CA."""
    start = f"{called(pin)} counts as a pin, because it lacks"
    if not claims_to_be_a_ca(pin):
        return f"{start} CA:TRUE. Any CAs in a pin's file are ignored"
    cure = "make it again with the same key and `-addext keyUsage=critical,keyCertSign`"
    if _kind(pin) is Kind.EITHER:
        cure += ", or list it in one file with every other CA that goes with --trust-name"
    return f"{start} the key usage keyCertSign. If it is a CA, {cure}"


def _kind(certificate: x509.Certificate) -> Kind:
    """What a certificate says that it is. Without a key usage, a host's name marks it as an identity."""
    if not claims_to_be_a_ca(certificate):
        return Kind.PIN
    if usage := extension(certificate, x509.KeyUsage):
        return Kind.CA if usage.key_cert_sign else Kind.PIN
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return Kind.PIN if any(isinstance(name, x509.DNSName | x509.IPAddress) for name in names) else Kind.EITHER
