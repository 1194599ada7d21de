"""What the two libraries that judge a chain cannot check, in words.

`cryptography`'s verifier judges a chain against a trusted CA, and gRPC judges it again in the handshake. Each
refuses some chains that OpenSSL accepts, and neither says why in a way that helps. Nothing here accepts a
chain: it only finds the cause of a refusal. Each path is a certificate, followed by its issuers.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, ExtensionOID, SignatureAlgorithmOID

from qpq_protocol._util.text import quoted
from qpq_protocol.pki.chain import extension, key_kind

_VERIFIER_KEYS = ("P-256", "P-384", "P-521")
_VERIFIER_HASHES = ("sha256", "sha384", "sha512")
_VERIFIER_EXTENSIONS = (
    ExtensionOID.AUTHORITY_INFORMATION_ACCESS,
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER,
    ExtensionOID.BASIC_CONSTRAINTS,
    ExtensionOID.EXTENDED_KEY_USAGE,
    ExtensionOID.KEY_USAGE,
    ExtensionOID.NAME_CONSTRAINTS,
    ExtensionOID.SUBJECT_ALTERNATIVE_NAME,
    ExtensionOID.SUBJECT_KEY_IDENTIFIER,
)
_VERIFIER_CONSTRAINTS = (x509.DNSName, x509.IPAddress, x509.RFC822Name)
_GRPC_KEYS = (*_VERIFIER_KEYS, "P-224", "Ed25519")
_GRPC_HASHES = (*_VERIFIER_HASHES, "sha224")  # gRPC takes SHA-1 too, but `cryptography` cannot confirm it.


def unsupported_in_issuer(issuer: x509.Certificate) -> Iterator[str]:
    """The reasons why the verifier refuses this CA, whatever it has issued."""
    yield from _odd_key(issuer, _VERIFIER_KEYS, least_rsa_bits=2048)
    yield from _odd_extensions(issuer)
    for each in issuer.extensions:
        if each.critical and any(isinstance(name, x509.DirectoryName) for name in _subtrees(each.value)):
            yield f"{called(issuer)} has a critical name constraint on directory names, which is not supported"


def unsupported_in_path(path: Sequence[x509.Certificate]) -> Iterator[str]:
    """The reasons why the verifier cannot check this path, however sound it is."""
    yield from _odd_extensions(path[0])
    names: list[x509.GeneralName] = []
    for subject, issuer in pairwise(path):
        yield from unsupported_in_issuer(issuer)
        yield from _odd_signature(subject, issuer, _VERIFIER_HASHES)
        names += extension(subject, x509.SubjectAlternativeName) or ()
        yield from _odd_constraints(issuer, {type(name) for name in names})


def unsupported_in_handshake(path: Sequence[x509.Certificate]) -> Iterator[str]:
    """The reasons why gRPC cannot check the signatures in this path, which it does even for a pin."""
    for subject, issuer in pairwise(path):
        yield from _odd_key(issuer, _GRPC_KEYS, least_rsa_bits=0)
        yield from _odd_signature(subject, issuer, _GRPC_HASHES)


def unsupported_in_caller(intermediates: Sequence[x509.Certificate]) -> Iterator[str]:
    """The further reasons why gRPC turns away a caller with these issuers, unless the caller is pinned."""
    for issuer in intermediates:
        purposes = extension(issuer, x509.ExtendedKeyUsage)
        if purposes and ExtendedKeyUsageOID.CLIENT_AUTH not in purposes:
            yield f"the extended key usage of {called(issuer)} does not list clientAuth"


def called(certificate: x509.Certificate) -> str:
    """A certificate's subject, quoted for a message."""
    return quoted(certificate.subject.rfc4514_string(), 120)


def _odd_key(issuer: x509.Certificate, kinds: Collection[str], *, least_rsa_bits: int) -> Iterator[str]:
    try:
        key = issuer.public_key()
    except UnsupportedAlgorithm:
        yield f"the key of {called(issuer)} is of an unknown kind"
        return
    if not (key.key_size >= least_rsa_bits if isinstance(key, rsa.RSAPublicKey) else key_kind(key) in kinds):
        yield (
            f"the key of {called(issuer)} is {key_kind(key)}, which is not supported in a CA (ECDSA P-256, "
            "P-384 and P-521 are, and RSA of 2048 bits or more)"
        )


def _odd_signature(
    subject: x509.Certificate, issuer: x509.Certificate, hashes: Collection[str]
) -> Iterator[str]:
    try:
        digest, key = subject.signature_hash_algorithm, issuer.public_key()
    except UnsupportedAlgorithm:
        yield f"{called(subject)} is signed with an unknown algorithm"
        return
    if digest is None:  # The kind of key fixes the hash.
        return
    if digest.name not in hashes:
        yield f"{called(subject)} is signed with {digest.name}, which is not supported (sha256 is)"
    elif subject.signature_algorithm_oid == SignatureAlgorithmOID.RSASSA_PSS and isinstance(
        key, rsa.RSAPublicKey
    ):
        usual = padding.PSS(padding.MGF1(digest), digest.digest_size)
        try:
            key.verify(subject.signature, subject.tbs_certificate_bytes, usual, digest)
        except InvalidSignature:
            yield f"{called(subject)} lacks a valid RSA-PSS signature whose salt is as long as its hash"


def _odd_extensions(certificate: x509.Certificate) -> Iterator[str]:
    for each in certificate.extensions:
        if each.critical and each.oid not in _VERIFIER_EXTENSIONS:
            name = f"{type(each.value).__name__}, {each.oid.dotted_string}"
            yield f"{called(certificate)} has a critical extension that is not supported ({name})"


def _odd_constraints(issuer: x509.Certificate, kinds_below: Collection[type]) -> Iterator[str]:
    """The issuer's name constraints that the verifier cannot apply to the kinds of name that it certifies."""
    for name in _subtrees(extension(issuer, x509.NameConstraints)):
        if type(name) not in kinds_below:
            continue
        if not isinstance(name, _VERIFIER_CONSTRAINTS):
            kind = "URIs" if isinstance(name, x509.UniformResourceIdentifier) else type(name).__name__
            yield f"{called(issuer)} has a name constraint on {kind}, which is not supported"
        elif isinstance(name, x509.DNSName) and name.value.startswith("."):
            yield f"{called(issuer)} has the name constraint {quoted(name.value)}, whose leading dot is not supported"


def _subtrees(value: x509.ExtensionType | None) -> list[x509.GeneralName]:
    """The permitted and excluded names, if the extension is a CA's name constraints."""
    if not isinstance(value, x509.NameConstraints):
        return []
    return [*(value.permitted_subtrees or ()), *(value.excluded_subtrees or ())]
