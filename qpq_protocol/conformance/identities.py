"""Throwaway identities with each kind of key that the specification allows."""

from datetime import UTC, datetime
from typing import Literal

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

from qpq_protocol.pki.chain import Chain
from qpq_protocol.pki.identity import Identity, PrivateKey

KeyType = Literal["p256", "p384", "rsa"]


def new_identity(name: str, key_type: KeyType = "p256") -> Identity:
    if key_type == "p256":
        return Identity.generate(name)
    key = (
        rsa.generate_private_key(65537, 2048)
        if key_type == "rsa"
        else ec.generate_private_key(ec.SECP384R1())
    )
    return Identity(Chain([blank_certificate(name, key).sign(key, hashes.SHA256())]), key)


def blank_certificate(name: str, key: PrivateKey) -> x509.CertificateBuilder:
    """An unsigned, self-issued certificate, which is the same for the same name and key."""
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    return (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1)
        .not_valid_before(datetime(2020, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(2120, 1, 1, tzinfo=UTC))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
    )
