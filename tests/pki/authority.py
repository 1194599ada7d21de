"""A throwaway certificate authority."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from qpq_protocol import Identity

SERVER, CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH


class Issued:
    """`alternative` replaces the one DNS name. A `bare` leaf has no alternative names and no purposes.

    `critical` and `optional` add or replace extensions, and `without` lists the kinds to leave out.
    """

    def __init__(
        self,
        name,
        issuer=None,
        *,
        ca=False,
        key=None,
        days=(-1, 30),
        purposes=None,
        bare=False,
        alternative=None,
        permitted=None,
        excluded=None,
        critical=(),
        optional=(),
        without=(),
        digest=hashes.SHA256,
        padding=None,
    ):
        self.key, self.issuer = key or ec.generate_private_key(ec.SECP256R1()), issuer
        self.subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)] if name else [])
        signer, now, public = issuer or self, datetime.now(UTC), self.key.public_key()
        usage = x509.KeyUsage(not ca, False, False, False, False, ca, ca, False, False)
        extensions = [
            (x509.BasicConstraints(ca=ca, path_length=None), True),
            (x509.SubjectKeyIdentifier.from_public_key(public), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key()), False),
            (usage, True),
        ]
        if not ca and not bare:
            extensions.append((x509.SubjectAlternativeName(alternative or [x509.DNSName(name)]), not name))
            purposes = purposes or (SERVER, CLIENT)
        if purposes:
            extensions.append((x509.ExtendedKeyUsage(purposes), False))
        if permitted or excluded:
            subtrees = (
                [x509.DNSName(n) if isinstance(n, str) else n] if n else None for n in (permitted, excluded)
            )
            extensions.append((x509.NameConstraints(*subtrees), True))
        extensions += [(value, True) for value in critical] + [(value, False) for value in optional]
        builder = (
            x509.CertificateBuilder(signer.subject, self.subject, public, x509.random_serial_number())
            .not_valid_before(now + timedelta(days=days[0]))
            .not_valid_after(now + timedelta(days=days[1]))
        )
        for value, is_critical in {value.oid: (value, flag) for value, flag in extensions}.values():
            if type(value) not in without:
                builder = builder.add_extension(value, is_critical)
        edwards = isinstance(signer.key, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
        certificate = builder.sign(signer.key, None if edwards else digest(), rsa_padding=padding)
        self.pem = certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def chain(self):
        """Without the root."""
        return self.pem + (self.issuer.chain if self.issuer and self.issuer.issuer else b"")

    @property
    def key_pem(self):
        plain = serialization.NoEncryption()
        return self.key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, plain)

    @property
    def identity(self):
        return Identity.from_pem(self.chain, self.key_pem)
