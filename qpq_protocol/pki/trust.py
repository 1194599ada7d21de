"""Whom a node accepts at the other end."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeAlias

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from qpq_protocol._util.files import StrPath, read_small
from qpq_protocol._util.text import quoted
from qpq_protocol.errors import InputError
from qpq_protocol.pki.chain import UNREADABLE, CertificateError, Chain
from qpq_protocol.pki.issuers import check_issuers
from qpq_protocol.pki.names import covers, normalised
from qpq_protocol.pki.support import unsupported_in_issuer
from qpq_protocol.pki.trust_file import TrustFile, claims_to_be_a_ca, files_of_cas, why_not_a_ca

Source: TypeAlias = StrPath | bytes
"""A PEM file's path, or its content."""


@dataclass(frozen=True)
class TrustMatch:
    """Why a `Trust` accepted a certificate. `str` gives it in words.

    Attributes:
        pin: The SHA-256 of the pinned certificate, in hexadecimal, or None if it is not pinned.
        names: Every expected name that a trusted CA has certified for it. One certificate may bear several.
    """

    pin: str | None = None
    names: tuple[str, ...] = ()

    def shared_with(self, other: "TrustMatch") -> "TrustMatch | None":
        """The pin and the names that stand behind both certificates, or None if there are none."""
        pin = self.pin if self.pin == other.pin else None
        names = tuple(name for name in self.names if name in other.names)
        return TrustMatch(pin, names) if pin or names else None

    def __str__(self) -> str:
        pins = [f"the pin {self.pin}"] if self.pin else []
        return " and ".join([*pins, *(f"the name {quoted(name, 255)}" for name in self.names)])


class Trust:
    """Whom to accept: exact certificates (pins), or the certificates that a CA has issued to expected names.

    `Trust("old.pem", "new.pem")` accepts either of two pins, which is how a partner rotates its key.
    `Trust("ca.pem", names=["cdn.example"])` accepts what that CA has issued to that name.

    Args:
        certificates: Each a PEM file's path, or its content as bytes. A file that holds only certificates
            of CAs names trusted CAs. In any other, the issuers are ignored and the rest are pins. A certificate
            with CA:TRUE and no key usage is a CA's in a file with other CAs, or if `names` has no other CA.
        names: The names to accept from the CAs: DNS names, IP addresses, or URIs such as a SPIFFE ID. A
            certificate for `*.cdn.example` bears the name `qpq.cdn.example`.

    Attributes:
        pins: The pinned certificates.
        names: The expected names, in the spelling in which they are compared.

    Raises:
        InputError: A file cannot be read, a pin's key is of an unsupported kind, a CA comes without a name,
            or a name comes without a CA that is supported.
    """

    def __init__(self, *certificates: Source, names: str | Iterable[str] = ()) -> None:
        self.names = tuple(dict.fromkeys(map(normalised, [names] if isinstance(names, str) else names)))
        self.pins: list[Chain] = []
        self._authorities: list[x509.Certificate] = []
        self._files: dict[str, bytes] = {}
        if not certificates:
            raise InputError("no certificate is trusted: name the partner's cert.pem")
        if "" in self.names:
            raise InputError("an expected name is empty")
        places: dict[TrustFile, str] = {}
        for source in certificates:
            place = "a trusted certificate" if isinstance(source, bytes) else os.fspath(source)
            pem = source if isinstance(source, bytes) else read_small(source, "the trusted certificate")
            if not isinstance(source, bytes):
                self._files[os.fspath(Path(source).absolute())] = pem
            with _reading(place):
                places[TrustFile(pem)] = place
        of_cas = files_of_cas(list(places), names_expected=bool(self.names))
        for file, place in places.items():
            with _reading(place):
                if file in of_cas:
                    self._add_authorities(file.certificates)
                else:
                    self.pins += [Chain([pin]) for pin in file.pins]
        if self.names and not self._authorities:
            raise InputError(
                "an expected name goes with a CA's certificate, and no trusted certificate is one. "
                + why_not_a_ca(max(self.pins, key=lambda pin: claims_to_be_a_ca(pin.leaf)).leaf)
            )
        if not self.pins:
            with _reading(places[of_cas[0]]):
                self._check_some_authority_is_supported()

    def _add_authorities(self, certificates: list[x509.Certificate]) -> None:
        if not self.names:
            raise CertificateError(
                "it is a CA's certificate, which would admit everyone that the CA has certified. "
                "Give the partner's expected name too (--trust-name), or pin the partner's own certificate"
            )
        self._authorities += certificates

    def _check_some_authority_is_supported(self) -> None:
        """Raise unless the verifier can use one of the CAs. An odd one does not spoil the rest of a bundle."""
        if all(any(unsupported_in_issuer(authority)) for authority in self._authorities):
            cause = next(unsupported_in_issuer(self._authorities[0]))
            raise CertificateError(f"{cause}. Pin the partner's own certificate instead")

    @property
    def roots(self) -> bytes:
        """The trust roots for TLS. They let in more than `check` does, so they never stand alone."""
        certificates = [pin.leaf for pin in self.pins] + self._authorities
        return b"".join(certificate.public_bytes(Encoding.PEM) for certificate in certificates)

    @property
    def server_names(self) -> list[str]:
        """The names that a trusted server may show, since the address dialled is seldom one of them."""
        return list(dict.fromkeys([*(pin.hosts[0] for pin in self.pins if pin.hosts), *self.names]))

    def expects(self, chain: Chain) -> bool:
        """Whether a certificate is pinned or bears an expected name. Only `check` proves anything."""
        return self._pinned(chain) or bool(self._names_on(chain))

    def accepts_the_same_as(self, other: "Trust") -> bool:
        """Whether the two hold the same certificates and names."""
        return (self.roots, self.names) == (other.roots, other.names)

    def files_are_unchanged(self) -> bool:
        """Whether every file that it was read from is still there, with the same content."""
        try:
            return all(
                read_small(path, "the trusted certificate") == pem for path, pem in self._files.items()
            )
        except InputError:
            return False

    def check_usable(self) -> None:
        """Raise `InputError` if every pin is out of date, which TLS would report only as a failed handshake."""
        problems = []
        for pin in self.pins:
            try:
                pin.check_dates(datetime.now(UTC))
            except CertificateError as error:
                problems.append(f"a trusted certificate cannot be used: {error}")
        if len(problems) == len(self.pins) and not self.names:
            raise InputError(*problems)

    def check(self, chain: Chain, moment: datetime | None = None) -> TrustMatch:
        """Say which pin or names make a certificate trusted.

        Args:
            chain: The certificate, with its intermediates.
            moment: When it must have been valid. By default, now.

        Raises:
            CertificateError: It is not trusted, or was not valid then.
        """
        moment = moment or datetime.now(UTC)
        pin, names = chain.sha256.hex() if self._pinned(chain) else None, self._names_on(chain)
        if not pin and not names:
            raise CertificateError(self._why_unexpected(chain))
        chain.check_dates(moment)
        if names:
            try:
                check_issuers(chain, self._authorities, moment)
            except CertificateError as error:
                if not pin:
                    raise CertificateError(f"{error}{self._issued_by_a_pin(chain)}") from None
                names = ()  # A pin stands by itself, but its names count only if a CA vouches for them.
        return TrustMatch(pin, names)

    def _names_on(self, chain: Chain) -> tuple[str, ...]:
        if chain.alternative_names is None:
            return tuple(name for name in self.names if name in map(normalised, chain.common_names))
        return tuple(name for name in self.names if covers(chain.alternative_names, name))

    def _why_unexpected(self, chain: Chain) -> str:
        wanted = [*map(str, self.pins), *(f"the name {quoted(name, 255)}" for name in self.names)]
        problem = f"the certificate {chain} is not trusted; expected {' or '.join(wanted)}"
        if self.names and (borne := chain.stated_names or chain.common_names):
            problem += f", and it is for another name: {quoted(', '.join(borne), 255)}"
        if chain.alternative_names is not None and set(self.names) & set(map(normalised, chain.common_names)):
            problem += ". A common name does not count in a certificate that has alternative names"
        return problem + self._issued_by_a_pin(chain)

    def _issued_by_a_pin(self, chain: Chain) -> str:
        """A sentence on the pin that the chain names as its CA, or nothing."""
        if chain.top_issuer == chain.leaf.subject:  # It is self-signed.
            return ""
        return next(
            (f". {why_not_a_ca(pin.leaf)}" for pin in self.pins if pin.leaf.subject == chain.top_issuer), ""
        )

    def _pinned(self, chain: Chain) -> bool:
        return any(pin.sha256 == chain.sha256 for pin in self.pins)


TrustLike: TypeAlias = Trust | Source | Iterable[Source]


def as_trust(value: TrustLike) -> Trust:
    if isinstance(value, Trust):
        return value
    return Trust(value) if isinstance(value, str | bytes | os.PathLike) else Trust(*value)


@contextmanager
def _reading(place: str) -> Iterator[None]:
    """Turn a fault in a trusted file's certificates into an `InputError` that names the file."""
    try:
        yield
    except CertificateError as error:
        raise InputError(f"{place}: {error}") from None
    except UNREADABLE:
        raise InputError(f"{place}: the certificate is malformed") from None
