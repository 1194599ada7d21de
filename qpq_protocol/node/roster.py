"""A server's partners: loading them again and again, and telling which of them a caller is."""

import logging
import threading
from collections.abc import Callable, Mapping
from enum import IntEnum, auto

from cryptography.hazmat.primitives.serialization import Encoding

from qpq_protocol._util.files import check_writable
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.errors import InputError
from qpq_protocol.node.host import Host
from qpq_protocol.pki.chain import CertificateError, Chain
from qpq_protocol.pki.names import normalised

_log = logging.getLogger(__name__)


class _Fit(IntEnum):
    """How a certificate is known as a partner's, from the closest way down."""

    PIN = auto()
    NAME = auto()
    WILDCARD = auto()


def stays_after_fault(earlier: Host, wanted: Host | None = None) -> bool:
    """Whether a partner keeps its `earlier` settings when a reload is faulty: only if its trust is unchanged.

    Otherwise a fault would keep a withdrawn certificate in force. `wanted` holds the new settings, if they could
    be loaded. Without them, the files that the earlier trust was read from must be unchanged.
    """
    return wanted.trust.accepts_the_same_as(earlier.trust) if wanted else earlier.trust.files_are_unchanged()


class Roster:
    """The partners that `load` gave last, by name.

    A faulty reload leaves a partner as it was, unless the trust in it may have been withdrawn.

    Raises:
        InputError: The first partners cannot be served together, or there are none.
    """

    def __init__(self, load: Callable[[], dict[str, Host]]) -> None:
        self._load, self._reloading, self._problem = load, threading.Lock(), ""
        self.hosts = load()
        if not self.hosts:
            raise InputError("a server needs at least one partner")
        _check(self.hosts)
        self.identity = next(iter(self.hosts.values())).identity

    @property
    def roots(self) -> bytes:
        """Every root that TLS must know. The server's own certificate is one, for its operator's health checks."""
        own = self.identity.chain.leaf.public_bytes(Encoding.PEM)
        return b"".join(dict.fromkeys([*(host.trust.roots for host in self.hosts.values()), own]))

    def reload(self, on_change: Callable[[], object]) -> None:
        with self._reloading:
            if (hosts := self._next_hosts()) == self.hosts:
                return
            for name in self.hosts.keys() - hosts.keys():
                _log.warning("the partner %s is no longer admitted", quoted(name))
            self.hosts = hosts
            self.identity = next((host.identity for host in hosts.values()), self.identity)
            on_change()
            _log.info("reloaded: serving %s as %s", counted(len(hosts), "partner"), self.identity.chain)

    def recognise(self, caller: Chain) -> str:
        """The name of the partner whose certificate this is. Raises `CertificateError` for anyone else."""
        problem = CertificateError(f"the certificate {caller} is no partner's")
        fits: dict[_Fit, list[str]] = {}
        for name, host in self.hosts.items():
            if host.trust.expects(caller):
                try:
                    match = host.trust.check(caller)
                except CertificateError as error:
                    problem = error
                    continue
                is_exact = set(match.names) & set(map(normalised, caller.stated_names or caller.hosts))
                fit = _Fit.PIN if match.pin else _Fit.NAME if is_exact else _Fit.WILDCARD
                fits.setdefault(fit, []).append(name)
        if not fits:
            raise problem
        name, *rivals = fits[min(fits)]
        if rivals:
            raise CertificateError(f"the certificate {caller} fits more than one partner equally well")
        return name

    def is_another(self, name: str, chain: Chain) -> bool:
        """Whether a certificate is known as that of a partner other than `name`."""
        owners = [other for other, host in self.hosts.items() if host.trust.expects(chain)]
        return bool(owners) and name not in owners

    def _next_hosts(self) -> dict[str, Host]:
        try:
            wanted = self._load()
        except Exception as error:
            self._complain(error, type(error).__name__)  # Its text may quote private data.
            return {name: host for name, host in self.hosts.items() if stays_after_fault(host)}
        try:
            if wanted != self.hosts:
                _check(wanted)
        except InputError as error:
            self._complain(error, str(error))
            return {
                name: host
                for name, host in self.hosts.items()
                if name in wanted and stays_after_fault(host, wanted[name])
            }
        self._problem = ""
        return wanted

    def _complain(self, error: Exception, cause: str) -> None:
        if repr(error) != self._problem:
            _log.error("reloading failed (%s); partners whose trust is unchanged stay as they were", cause)
        self._problem = repr(error)


def _check(hosts: Mapping[str, Host]) -> None:
    owners: dict[object, str] = {}
    for name, host in hosts.items():
        host.identity.check(listening=True)
        if host.identity.fingerprint != next(iter(hosts.values())).identity.fingerprint:
            raise InputError(
                f"the partner {quoted(name)} is served with another identity, and a port has only one"
            )
        for mark in (*(pin.sha256 for pin in host.trust.pins), *host.trust.names):
            if owners.setdefault(mark, name) != name:
                raise InputError(
                    f"the partners {quoted(owners[mark])} and {quoted(name)} trust the same certificate"
                )
    for host in hosts.values():
        check_writable(host.out)
