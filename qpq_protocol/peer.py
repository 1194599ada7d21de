"""`Peer` and `Mediator`: what a program embeds."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qpq_protocol._util.files import StrPath
from qpq_protocol.audit.signers import PartyTrust, PartyTrustLike
from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.bargaining.distributed.warm_start import load as load_warm_start
from qpq_protocol.bargaining.party_model import SolverFactory, role_of
from qpq_protocol.compute.cluster import Cluster
from qpq_protocol.compute.kernel_list import MEDIATOR, party_jobs
from qpq_protocol.compute.precompile import compile_jobs
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Role, counterparty
from qpq_protocol.market.noise.protection import Protection
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.terms import Terms
from qpq_protocol.node.awaiting import in_thread
from qpq_protocol.node.host import Host, Served
from qpq_protocol.node.link import Link
from qpq_protocol.node.listener import Listener
from qpq_protocol.node.options import check_choices, check_threads, checked_warm_start
from qpq_protocol.node.parties import MediatorNode, PartyNode
from qpq_protocol.node.reuse import earlier_result
from qpq_protocol.node.run import OnProgress
from qpq_protocol.outcome import Outcome
from qpq_protocol.pki.identity import Identity
from qpq_protocol.pki.trust import TrustLike, as_trust
from qpq_protocol.protocol.choices import (
    DEFAULT_DISCLOSURE,
    DEFAULT_METHOD,
    Choices,
    Disclosure,
    MediatorName,
    MethodName,
)
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.server import Server
from qpq_protocol.transport.dialer import Dialer


class Place(NamedTuple):
    """The arguments of `Peer` that say who a party is and where it runs. None of them shapes a message."""

    identity: Identity
    trust: TrustLike
    trust_mediator: TrustLike | None
    out: StrPath
    keep_transcript: bool
    threads: int | None
    cluster: Any


class Peer:
    """One party's end of a negotiation. It never prints, exits, or changes global state.

    Before it first listens or connects, it compiles the kernels that it needs and that are not on disk yet.

    Args:
        party: This side's private data, which also decides its role.
        terms: The terms that it accepts.
        identity: Its certificate and key.
        trust: The counterparty's certificate, several of them, or a `Trust`.
        out: The folder for the log and the results. An unfinished negotiation in it is resumed.
        mediator: Who issues rulings. If neither party says, the one that listens.
        trust_mediator: A third party's certificate. Without it, `trust` covers the third party too, and
            either could sign in the other's role. The outcome then has a note.
        method: How the policy is found. Under "dcr" the parties exchange proposals for every user. Under
            "savings" the CDN posts its links and pays back a share of the metered saving, and only two coarse
            forecasts cross. Under "tariff" it posts its costs, and gets totals. "ccr" sends this side's margins to
            the third party. Both sides must state the same.
        exact_costs: For a CDN that posts its costs, post them without noise. It needs this or `protection`.
        min_users: For a provider, the fewest users behind any total of a tariff, or under the savings method the
            fewest whose lists change. 10 by default.
        disclose: How the agreement states this side's gain. Under the savings method, a provider that does not say
            sends only a commitment.
        min_gain: Walk away below this share of the baseline utility.
        observed: A path or a data frame with the `zone`, `item`, `gigabytes` and `cache` of all that the CDN
            delivered for this provider in a like window without a deal. Under the savings method the CDN must give
            it, and a provider that does declines a reference that it contradicts. Under the others, `cache` is not
            needed, and the CDN declines a baseline that exceeds it.
        protection: Negotiate on a noisy copy of this side's revenues or costs.
        warm_start: For the provider, an earlier negotiation's folder to start the rounds from. If that
            one had no deal or no rounds, or this method has none, it is not used, and the outcome has a note.
        solver: Makes the `LocalSolver` to use in place of the default.
        keep_transcript: Keep every block, in `blocks.bin`, for audits.
        limits: The largest market to accept, and the time-outs.
        threads: Threads to compute on. By default, one for each core that the process may use.
        cluster: A Dask client, whose workers then compute and hold the blocks in place of threads.

    Raises:
        InputError: An argument cannot be used, or cannot be combined with another.
    """

    def __init__(
        self,
        party: ContentProvider | Cdn,
        terms: Terms,
        *,
        identity: Identity,
        trust: TrustLike,
        out: StrPath,
        mediator: MediatorName | None = None,
        trust_mediator: TrustLike | None = None,
        method: MethodName = DEFAULT_METHOD,
        exact_costs: bool = False,
        min_users: int | None = None,
        disclose: Disclosure = DEFAULT_DISCLOSURE,
        min_gain: float = 0.0,
        observed: Any = None,
        protection: Protection | None = None,
        warm_start: StrPath | None = None,
        solver: SolverFactory | None = None,
        keep_transcript: bool = False,
        limits: Limits | None = None,
        threads: int | None = None,
        cluster: Any = None,
    ) -> None:
        _require_types(party=(party, (ContentProvider, Cdn)), terms=(terms, (Terms,)))
        choices = Choices(
            role=role_of(party),
            terms=terms,
            method=method,
            mediator=mediator,
            knows_mediator=trust_mediator is not None,
            disclose=disclose,
            min_gain=min_gain,
            exact_costs=exact_costs,
            min_users=min_users,
            protection=protection,
            warm_start=warm_start,
            observed=observed,
            solver=solver,
            limits=limits or Limits(),
        )
        self._set_up(
            party, choices, Place(identity, trust, trust_mediator, out, keep_transcript, threads, cluster)
        )

    @classmethod
    def _of(cls, party: ContentProvider | Cdn, choices: Choices, place: Place) -> "Peer":
        """Make a peer from ready choices, for the commands, which check those before they read any table."""
        peer = cls.__new__(cls)
        peer._set_up(party, choices, place)
        return peer

    def _set_up(self, party: ContentProvider | Cdn, choices: Choices, place: Place) -> None:
        _require_types(identity=(place.identity, (Identity,)))
        check_threads(place.threads)
        method = check_choices(choices)
        observed = None if choices.observed is None else Deliveries.load(choices.observed, choices.limits)
        if observed and method.shares_savings:
            observed.require_caches()
        mandate, notes = (
            Mandate(method=method, choices=choices, party=party, observed=observed),
            tuple[str, ...](),
        )
        if isinstance(party, ContentProvider):
            path, notes = checked_warm_start(choices, party)
            mandate = replace(mandate, start=_start_loader(party, path) if path else None)
        other = counterparty(choices.role)
        trusted = {other: as_trust(place.trust)}
        if choices.host is Role.MEDIATOR:
            own = place.trust_mediator
            trusted[Role.MEDIATOR] = trusted[other] if own is None else as_trust(own)
        if (protection := choices.protection) is not None:
            _require_types(protection=(protection, (Protection,)))
            mandate = replace(mandate, noisy_copy=protection.beside(place.identity.folder).noisy_copy(party))
        workers = _workers(party, place.threads, place.cluster)
        self._node = PartyNode(
            mandate, place.identity, trusted, Path(place.out), place.keep_transcript, workers, notes
        )
        self._jobs = party_jobs(choices.role, choices.method, caching=choices.terms.caching)

    def negotiate(
        self,
        address: str,
        *,
        timeout: float | None = None,
        progress: OnProgress | None = None,
        cancel: threading.Event | None = None,
        proxy: str | None = None,
    ) -> Outcome:
        """Connect and negotiate. No deal is an outcome, not an error.

        Args:
            address: The listener's HOST:PORT.
            timeout: Seconds to wait for the listener to come up. `Limits` has the other time-outs.
            progress: Called with the ruling on each round.
            cancel: Set it from any thread to end the negotiation.
            proxy: An HTTP proxy's URL. The environment's proxy settings are ignored.

        Raises:
            InputError: This side's data, identity or folder cannot be used.
            NegotiationError: It ended without both signatures. The subclass says why, and whether the same
                call resumes.
        """
        node = self._node
        link = Link(node.remote, Dialer(address, node.identity, node.trust[node.remote], proxy))
        first_wait = node.limits.connect_timeout if timeout is None else timeout
        compile_jobs(self._jobs, cancel)
        return node.run(node.out, [link], first_wait=first_wait, progress=progress, cancel=cancel)

    async def negotiate_async(
        self,
        address: str,
        *,
        timeout: float | None = None,
        progress: OnProgress | None = None,
        proxy: str | None = None,
    ) -> Outcome:
        """`negotiate` for a running event loop. Cancelling the task cancels the negotiation.

        Args:
            address: The listener's HOST:PORT.
            timeout: Seconds to wait for the listener to come up.
            progress: Called on the loop with the ruling on each round.
            proxy: An HTTP proxy's URL.

        Raises:
            QpqError: As for `negotiate`.
        """
        return await in_thread(
            lambda relay, cancel: self.negotiate(
                address, timeout=timeout, progress=relay, cancel=cancel, proxy=proxy
            ),
            progress,
        )

    def listen(self, address: str) -> Listener:
        """Open a port for one negotiation.

        Args:
            address: HOST:PORT. Port 0 lets the system choose.

        Raises:
            InputError: The address, the identity or the output folder cannot be used.
            TransportError: The port cannot be opened.
        """
        callers = [self._node.caller]
        compile_jobs(self._jobs)
        return Listener(self._node, callers, address)

    def earlier_result(self) -> Outcome | None:
        """The outcome that `out` already holds, or None if it holds no finished negotiation.

        Raises:
            InputError: The result is for other tables, terms or certificates, or its window has ended.
        """
        return earlier_result(self._node)

    def serve(
        self,
        address: str,
        *,
        on_end: Callable[[Served], object] | None = None,
        refuse_overlap: bool = False,
        probe_address: str | None = None,
    ) -> Server:
        """Open a port for any number of negotiations, each in a new folder under `out`.

        Args:
            address: HOST:PORT. Port 0 lets the system choose.
            on_end: Called after each negotiation, on that negotiation's thread.
            refuse_overlap: Refuse a deal whose window overlaps that of one already signed.
            probe_address: HOST:PORT for `/livez` and `/readyz`, over plain HTTP.

        Raises:
            InputError: An address, the identity or the output folder cannot be used.
            TransportError: A port cannot be opened.
        """
        return Server(
            address,
            {"partner": self},
            limits=self._node.limits,
            on_end=on_end,
            refuse_overlap=refuse_overlap,
            probe_address=probe_address,
        )

    def as_host(self) -> Host:
        """This peer as a `Server` uses it. Programs have no need to call this."""
        compile_jobs(self._jobs)
        return Host(self._node)


class Mediator:
    """A third party to which both parties connect.

    Args:
        identity: Its certificate and key.
        trust: `{"cp": ..., "cdn": ...}`, each a certificate, several of them, or a `Trust`. One list that
            covers both parties also works, but leaves their roles unchecked. The outcome then has a note.
        out: The folder for its log. An unfinished negotiation in it is resumed.
        keep_transcript: Keep every block, in `blocks.bin`, for audits.
        limits: The largest market to accept, and the time-outs.
        threads: Threads to compute on. By default, one for each core that the process may use.

    Raises:
        InputError: An argument cannot be used.
    """

    def __init__(
        self,
        *,
        identity: Identity,
        trust: PartyTrustLike,
        out: StrPath,
        keep_transcript: bool = False,
        limits: Limits | None = None,
        threads: int | None = None,
    ) -> None:
        _require_types(identity=(identity, (Identity,)))
        check_threads(threads)
        trusted = dict(PartyTrust.of(trust).roles)
        self._node = MediatorNode(identity, trusted, Path(out), limits or Limits(), keep_transcript, threads)

    def listen(self, address: str) -> Listener:
        """Open a port for one negotiation between the two.

        Args:
            address: HOST:PORT. Port 0 lets the system choose.

        Raises:
            InputError: The address, the identity or the output folder cannot be used.
            TransportError: The port cannot be opened.
        """
        compile_jobs([MEDIATOR])
        return Listener(self._node, [Role.CP, Role.CDN], address)


def _workers(party: ContentProvider | Cdn, threads: int | None, client: Any) -> int | Cluster | None:
    home = party.cluster if isinstance(party, ContentProvider) else None
    if client is None and home is None:
        return threads
    if threads is not None:
        raise InputError("threads cannot be combined with a cluster")
    if home and client is not None and client is not home.client:
        raise InputError("the provider's tables were loaded on another cluster")
    return home or Cluster(client)


def _start_loader(party: ContentProvider, path: Path) -> Callable[[], list[Start]]:
    blocks, user_ids = [block.public for block in party.blocks], [block.user_ids for block in party.blocks]
    return partial(load_warm_start, path, party.catalogue, blocks, user_ids)


def _require_types(**arguments: tuple[object, tuple[type, ...]]) -> None:
    for name, (value, kinds) in arguments.items():
        if not isinstance(value, kinds):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise InputError(f"{name} must be a {wanted}, not a {type(value).__name__}")
