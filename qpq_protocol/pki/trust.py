"""Whom a node accepts at the other end."""

import os
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import verification

from qpq_protocol._util.files import StrPath, read_small
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.pki.chain import UNREADABLE, CertificateError, Chain, extension, read_pem

Source: TypeAlias = StrPath | bytes
"""A PEM file's path, or its content."""


class Trust:
    """Exact certificates (pins), or the certificates that a CA has issued to expected names.

    `Trust("old.pem", "new.pem")` accepts either of two pins, which is how a partner rotates its key.
    `Trust("ca.pem", names=["cdn.example"])` accepts what that CA has issued to that name.
    """

    def __init__(self, *certificates: Source, names: str | Iterable[str] = ()) -> None:
        self.names = tuple(name.lower() for name in ([names] if isinstance(names, str) else names))
        self.pins: list[Chain] = []
        self._authorities: list[x509.Certificate] = []
        if not certificates:
            raise InputError("no certificate is trusted: name the partner's cert.pem")
        for source in certificates:
            place = "a trusted certificate" if isinstance(source, bytes) else os.fspath(source)
            pem = source if isinstance(source, bytes) else read_small(source, "the trusted certificate")
            try:
                self._add(read_pem(pem))
            except CertificateError as error:
                raise InputError(f"{place}: {error}") from None
        if self.names and not self._authorities:
            raise InputError(
                "an expected name goes with a CA's certificate, and no trusted certificate is one"
            )

    def _add(self, certificates: list[x509.Certificate]) -> None:
        # The issuers that follow a pin in its file only came with it. They are not trusted for anything.
        if leaves := [c for c in certificates if not self._is_authority(c)]:
            self.pins += [Chain([leaf]) for leaf in leaves]
        elif self.names:
            self._authorities += certificates
        else:
            raise CertificateError(
                "it is a CA's certificate, which would admit everyone that the CA has certified. "
                "Give the partner's expected name too (--trust-name), or pin the partner's own certificate"
            )

    def _is_authority(self, certificate: x509.Certificate) -> bool:
        try:
            constraints = extension(certificate, x509.BasicConstraints)
            usage = extension(certificate, x509.KeyUsage)
        except UNREADABLE:
            raise CertificateError("the certificate is malformed") from None
        # `openssl req -x509` marks a plain self-signed identity as a CA, but gives it no key usage.
        return bool(constraints and constraints.ca and usage and usage.key_cert_sign)

    @property
    def roots(self) -> bytes:
        """The trust roots for TLS. They let in more than `check` does, so they never stand alone."""
        certificates = [pin.leaf for pin in self.pins] + self._authorities
        return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)

    @property
    def server_names(self) -> list[str]:
        """The names that a trusted server may show, since the address dialled is seldom one of them."""
        hosts = [pin.hosts[0].replace("*", "any") for pin in self.pins if pin.hosts]
        return list(dict.fromkeys([*hosts, *self.names]))

    def expects(self, chain: Chain) -> bool:
        """Whether a certificate is pinned or bears an expected name. Only `check` proves anything."""
        return self._pinned(chain) or any(host.lower() in self.names for host in chain.hosts)

    def check_usable(self) -> None:
        """Raise if every pin is out of date, which TLS would report only as a failed handshake."""
        problems = []
        for pin in self.pins:
            try:
                pin.check_dates(datetime.now(UTC))
            except CertificateError as error:
                problems.append(f"a trusted certificate cannot be used: {error}")
        if len(problems) == len(self.pins) and not self.names:
            raise InputError(*problems)

    def check(self, chain: Chain, moment: datetime | None = None) -> None:
        """Raise `CertificateError` unless the chain is trusted, and valid at that moment or now."""
        moment = moment or datetime.now(UTC)
        if not self.expects(chain):
            wanted = [*map(str, self.pins), *(f"the name {quoted(name)}" for name in self.names)]
            raise CertificateError(f"the certificate {chain} is not trusted; expected {' or '.join(wanted)}")
        chain.check_dates(moment)
        if self._pinned(chain):
            return
        policies = verification.ExtensionPolicy
        verifier = (
            verification.PolicyBuilder()
            .store(verification.Store(self._authorities))
            .time(moment)
            .extension_policies(ca_policy=_authority_policy(), ee_policy=policies.permit_all())
            .build_client_verifier()
        )
        try:
            verifier.verify(chain.leaf, list(chain.certificates[1:]))
        except (verification.VerificationError, *UNREADABLE) as error:
            raise CertificateError(
                f"the certificate {chain} does not lead to a trusted CA; is an intermediate missing? ({error})"
            ) from None

    def _pinned(self, chain: Chain) -> bool:
        return any(pin.sha256 == chain.sha256 for pin in self.pins)


TrustLike: TypeAlias = Trust | Source | Iterable[Source]


def as_trust(value: TrustLike) -> Trust:
    if isinstance(value, Trust):
        return value
    return Trust(value) if isinstance(value, str | bytes | os.PathLike) else Trust(*value)


def _authority_policy() -> verification.ExtensionPolicy:
    """The web's rules for issuers, except that one may be limited to servers: TLS checks the purpose."""
    return verification.ExtensionPolicy.webpki_defaults_ca().may_be_present(
        x509.ExtendedKeyUsage, verification.Criticality.AGNOSTIC, None
    )
