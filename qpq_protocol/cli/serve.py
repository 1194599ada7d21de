"""Negotiate with many partners until SIGTERM. Changed settings, tables and certificates reload by themselves."""

import argparse
import re
import signal
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from qpq_protocol._util.text import quoted
from qpq_protocol.cli import party_flags, running
from qpq_protocol.cli.config import as_flag, as_words, read_toml
from qpq_protocol.cli.output import Exit, failure_as_json, print_json, say, warn
from qpq_protocol.cli.summary import describe
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.node.host import Served
from qpq_protocol.peer import Peer
from qpq_protocol.server import Server

_CONCURRENCY = ("--max-negotiations", "--max-negotiations-per-partner")
_SERVER_ONLY = ("--listen", "--drain-seconds", "--partners", *_CONCURRENCY)

_Stamp = tuple[tuple[Path, int, int, int], ...]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE.toml", help="shared settings, and [partners.NAME] tables"
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="in place of the file's own")
    parser.add_argument("--json", action="store_true", help="print one JSON line for each negotiation")


def run(args: argparse.Namespace) -> Exit:
    settings = _settings(args.file)
    address, grace = args.listen or settings.get("--listen"), settings.get("--drain-seconds", 60)
    if not isinstance(address, str):
        raise InputError(f'{args.file}: give the address, as listen = "HOST:PORT"')
    if not isinstance(grace, int | float) or not 0 <= grace <= threading.TIMEOUT_MAX:
        raise InputError(f"{args.file}: drain_seconds must be a number, zero or more")
    limits = Limits(
        **{flag[2:].replace("-", "_"): settings[flag] for flag in _CONCURRENCY if flag in settings}
    )
    printing = threading.Lock()

    def report(served: Served) -> None:
        with printing:
            _report(served, as_json=args.json)

    with running.cancelled_by(signal.SIGTERM, signal.SIGINT) as stop:
        server = Server(address, _Partners(args.file), limits=limits, on_end=report)
        warn(f"Listening on {server.address}")
        while not stop.wait(0.2):
            pass
        warn("Finishing the negotiations under way")
        server.close(grace)
    return Exit.DONE


class _Partners:
    """The file's partners, built again only when the file or one that it names has changed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._watched = [path]
        self._stamp: _Stamp | None = None
        self._peers: dict[str, Peer] = {}
        self._tables: dict[object, ContentProvider | Cdn] = {}

    def __call__(self) -> dict[str, Peer]:
        if (stamp := _stamp(self._watched)) != self._stamp:
            self._stamp = stamp
            try:
                self._peers = self._build()
            except InputError as error:
                if not self._peers:
                    raise
                warn(f"qpq: not reloaded, so the earlier settings stay in use: {error}")
        return self._peers

    def _build(self) -> dict[str, Peer]:
        partners = _read_partners(self._path)
        named = (p for args in partners.values() for p in (args.data, args.identity, *args.trust))
        self._watched = list(dict.fromkeys([self._path, *named]))
        self._stamp = _stamp(self._watched)
        tables, peers = {}, {}
        for name, args in partners.items():
            key = args.role, _stamp([args.data]), args.scheduler, running.limits(args)
            try:
                if key not in tables:
                    tables[key] = self._tables.get(key) or party_flags.load_party(args)
                peers[name] = party_flags.make_peer(args, tables[key])
            except InputError as error:
                raise InputError(*(f"partner {name}: {problem}" for problem in error.problems)) from None
        self._tables = dict(tables.items())
        return peers


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` where argparse would exit, so that a bad file cannot stop the server."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}")


def _settings(path: Path) -> dict[str, Any]:
    return {as_flag(key): value for key, value in read_toml(path).items()}


def _read_partners(path: Path) -> dict[str, argparse.Namespace]:
    settings = _settings(path)
    tables = settings.get("--partners")
    if not isinstance(tables, dict) or not tables or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError(f"{path} must have a table [partners.NAME] for each partner")
    shared = {flag[2:]: value for flag, value in settings.items() if flag not in _SERVER_ONLY}
    partners = {}
    for name, own in tables.items():
        if not re.fullmatch(r"\w[\w .-]{0,63}", name):  # It becomes a folder's name.
            raise InputError(
                f"{path}: a partner's name may hold letters, digits, dots and dashes: {quoted(name)}"
            )
        parser = _Parser(f"{path}, partner {name}", add_help=False, allow_abbrev=False)
        party_flags.add_party(parser)
        inherited = as_words(shared, parser, path, skip=[as_flag(key) for key in own])
        args = partners[name] = parser.parse_args(inherited + as_words(own, parser, path))
        if "out" not in own:
            args.out /= name
    return partners


def _stamp(paths: Iterable[Path]) -> _Stamp:
    stamps = []
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            try:
                status = file.stat()
            except OSError:
                continue
            stamps.append((file, status.st_ino, status.st_mtime_ns, status.st_size))
    return tuple(stamps)


def _report(served: Served, *, as_json: bool) -> None:
    if as_json:
        result = served.outcome.as_json() if served.outcome else failure_as_json(served.error)
        print_json({"partner": served.partner, "folder": str(served.folder), **result})
    else:
        say(
            f"{served.partner}: {describe(served.outcome)[0] if served.outcome else served.error} ({served.folder})"
        )
