"""Setting up one case: the files, the flags, the calls and the process."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qpq_protocol.conformance.case import Case
from qpq_protocol.conformance.connection import TestConnection, free_port
from qpq_protocol.conformance.counterparty import Counterparty
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.identities import KeyType, new_identity
from qpq_protocol.conformance.market import OBSERVED, SampleMarket
from qpq_protocol.conformance.program import Program
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.pki.identity import Identity

_STRANGER = "stranger"


class CaseLauncher:
    """What all cases of a run share. Each case gets a folder of its own inside `folder`."""

    def __init__(self, folder: Path, commands: Mapping[Role, Sequence[str]]) -> None:
        self.folder, self.commands = folder.resolve(), commands
        self._markets: dict[int, SampleMarket] = {}
        self.stop = threading.Event()
        self._identities: dict[str, Identity] = {}
        self._lock = threading.Lock()

    def nodes(self, setup: Setup) -> HonestNodes:
        identities = {role: self._identity(role, setup.key_type) for role in setup.others}
        return HonestNodes(
            self._market(setup.users), setup, {**identities, setup.role: self._identity(setup.role)}
        )

    @contextmanager
    def staged(self, case: Case, time_limit: float) -> Iterator[Counterparty]:
        """Start the program, and leave nothing running afterwards."""
        setup, folder, nodes = case.setup, self.folder / "cases" / case.name, self.nodes(case.setup)
        folder.mkdir(parents=True)
        program = Program(self.commands[setup.role], folder, time_limit, self.stop)
        port, shown = free_port() if setup.listens else None, nodes.identities[setup.role].chain
        with ExitStack() as stack:
            stranger = self._identity(_STRANGER)
            connections = [
                TestConnection(
                    role, stranger if setup.stranger_listens else nodes.identities[role], program, shown, port
                )
                for role in setup.neighbours
            ]
            for connection in connections:
                stack.callback(connection.close)
            stack.callback(program.kill)
            flags = [
                *self._flags(setup, nodes),
                ("--listen" if setup.listens else "--connect", connections[0].address),
                ("--out", program.out),
                ("--timeout", f"{setup.timeout or time_limit:g}"),
                ("--json",),
            ]
            program.command += [str(word) for flag in flags for word in flag]
            program.start()
            yield Counterparty(setup, nodes, program, connections, stranger)

    def _flags(self, setup: Setup, nodes: HonestNodes) -> Iterator[tuple[object, ...]]:
        yield "--identity", self._home(nodes.identities[setup.role])
        for role in setup.others:
            flag = "--trust-mediator" if setup.method == "ccr" and role is Role.MEDIATOR else "--trust"
            yield flag, self._home(nodes.identities[role]) / "cert.pem"
        if setup.trusts_stranger:
            yield "--trust", self._home(self._identity(_STRANGER)) / "cert.pem"
        if setup.role is Role.MEDIATOR:
            return
        terms = setup.terms
        yield "--role", setup.role
        yield "--data", nodes.market.folder / setup.role
        yield "--price", terms.price
        flag, rate = (
            ("--savings-share", terms.savings_share)
            if terms.savings_share
            else ("--discount", terms.discount)
        )
        yield flag, ":".join(map(str, rate)) if isinstance(rate, tuple) else rate
        if setup.mediator:
            yield "--mediator", "third-party" if setup.mediator is Role.MEDIATOR else setup.mediator
        if setup.method != "dcr":
            yield "--method", setup.method
        is_cp = setup.role is Role.CP
        posted = ("--min-users", setup.min_users) if is_cp else ("--exact-costs",)
        optional: dict[str, tuple[object, ...]] = {
            "caching": ("--caching",),
            "fixed-penalty": ("--fixed-penalty", terms.fixed_penalty),
            "savings": posted if is_cp else (*posted, "--observed", nodes.market.folder / OBSERVED),
            "tariff": posted,
            "unequal-power": ("--cp-power", terms.cp_power),
        }
        yield from (flag for feature, flag in optional.items() if feature in setup.features)

    def _market(self, users: int) -> SampleMarket:
        with self._lock:
            if users not in self._markets:
                self._markets[users] = SampleMarket(self.folder / f"market-{users}", users)
            return self._markets[users]

    def _identity(self, owner: str, key_type: KeyType = "p256") -> Identity:
        name = f"{owner}-{key_type}"
        with self._lock:
            if name not in self._identities:
                self._identities[name] = new_identity(name, key_type)
                self._identities[name].save(self._home(self._identities[name]))
            return self._identities[name]

    def _home(self, identity: Identity) -> Path:
        return self.folder / "certs" / identity.name
