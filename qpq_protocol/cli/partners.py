"""The partners in the file of `qpq serve`, built again whenever it, or a file that it names, has changed."""

import argparse
import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from qpq_protocol._util.text import quoted
from qpq_protocol.cli import party_flags, running
from qpq_protocol.cli.config import as_flag, as_words, read_toml
from qpq_protocol.cli.output import warn
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.node.roster import stays_after_fault
from qpq_protocol.peer import Peer

CONCURRENCY = ("--max-negotiations", "--max-negotiations-per-partner")
_SERVER_ONLY = ("--listen", "--probe-listen", "--drain-seconds", "--refuse-overlap", *CONCURRENCY)
"""The settings that belong to no partner. They are read once, at the start."""

_Stamp = tuple[tuple[Path, int, int, int, int], ...]


def read_settings(path: Path) -> dict[str, Any]:
    """The file's keys, spelled as flags."""
    return {as_flag(key): value for key, value in read_toml(path).items()}


@dataclass(frozen=True)
class _Entry:
    """One partner's part of the file, with the shared settings that it does not replace."""

    path: Path
    name: str
    shared: dict[str, Any]
    own: dict[str, Any]

    @property
    def trust(self) -> list[object]:
        """The entry's `trust` and `trust_name`, which can be read even if the rest is faulty."""
        merged = {as_flag(key): value for key, value in (*self.shared.items(), *self.own.items())}
        return [merged.get("--trust"), merged.get("--trust-name")]

    def parse(self) -> argparse.Namespace:
        if not re.fullmatch(r"\w[\w .-]{0,63}", self.name):  # It becomes a folder's name.
            raise InputError(
                f"{self.path}: a partner's name may hold letters, digits, dots and dashes: {quoted(self.name)}"
            )
        parser = _RaisingParser(f"{self.path}, partner {self.name}", add_help=False, allow_abbrev=False)
        party_flags.add_party(parser)
        inherited = as_words(self.shared, parser, self.path, skip=[as_flag(key) for key in self.own])
        args = parser.parse_args(inherited + as_words(self.own, parser, self.path))
        if "out" not in self.own:
            args.out /= self.name
        return args


class Partners:
    """The partners in a file of settings. Call it for the current `Peer` of each.

    A partner whose new settings are faulty keeps its earlier ones, but only while the file and the certificates
    still trust exactly whom they did. Otherwise it is shut out until the fault is mended.

    Raises:
        InputError: The file is faulty at the start.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._at_start = path, read_settings(path)
        self._watched: dict[Path, _Stamp] = {}
        self._built: dict[str, tuple[_Entry, Peer]] = {}
        self._tables: dict[object, ContentProvider | Cdn] = {}
        self._build(_raise)
        if not self._built:
            raise InputError(f"{path} must have a table [partners.NAME] for each partner")

    def __call__(self) -> dict[str, Peer]:
        if any(_stamp(path) != stamp for path, stamp in self._watched.items()):
            self._build(_complain)
            self._name_what_needs_a_restart()
        return {name: peer for name, (_, peer) in self._built.items()}

    def _name_what_needs_a_restart(self) -> None:
        with suppress(InputError):  # The reload has reported it.
            now = read_settings(self._path)
            for flag in _SERVER_ONLY:
                if now.get(flag) != self._at_start.get(flag):
                    key = flag[2:].replace("-", "_")
                    warn(f"qpq: not reloaded: {key} in {self._path} changes only when the server restarts")

    def _build(self, on_error: Callable[[Exception], None]) -> None:
        self._watched = {path: _stamp(path) for path in (self._path, *self._watched)}
        try:
            entries = read_entries(self._path)
        except InputError as error:
            on_error(error)
            self._built = {
                name: built for name, built in self._built.items() if stays_after_fault(built[1].as_host())
            }
            return
        self._watched = {self._path: self._watched[self._path]}
        built, tables = {}, dict[object, ContentProvider | Cdn | InputError]()
        for entry in entries:
            try:
                built[entry.name] = entry, self._make_peer(entry, tables)
            except Exception as error:
                on_error(error)
                earlier = self._built.get(entry.name)
                if earlier and earlier[0].trust == entry.trust and stays_after_fault(earlier[1].as_host()):
                    built[entry.name] = earlier
                    self._watch(earlier[0].parse())
        self._built = built
        self._tables = {key: party for key, party in tables.items() if not isinstance(party, InputError)}

    def _make_peer(self, entry: _Entry, tables: dict[object, ContentProvider | Cdn | InputError]) -> Peer:
        """Build one partner's `Peer`. `tables` keeps what this reload has read, or failed to, for the next partner."""
        args = entry.parse()
        self._watch(args)
        baseline = args.baseline, args.price if args.baseline == "profit" else None
        key = args.role, args.data, _stamp(args.data), baseline, args.scheduler, running.limits(args)
        if key not in tables:
            try:
                tables[key] = self._tables.get(key) or party_flags.load_party(args)
            except InputError as error:
                tables[key] = error
        try:
            if isinstance(party := tables[key], InputError):
                raise party
            return party_flags.make_peer(args, party)
        except InputError as error:
            raise InputError(*(f"partner {entry.name}: {problem}" for problem in error.problems)) from None

    def _watch(self, args: argparse.Namespace) -> None:
        for path in (args.data, args.observed, args.identity, *args.trust):
            if path and path not in self._watched:
                self._watched[path] = _stamp(path)


def read_entries(path: Path) -> list[_Entry]:
    settings = read_settings(path)
    tables = settings.pop("--partners", {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{path} must have a table [partners.NAME] for each partner")
    shared = {flag[2:]: value for flag, value in settings.items() if flag not in _SERVER_ONLY}
    return [_Entry(path, name, shared, own) for name, own in tables.items()]


class _RaisingParser(argparse.ArgumentParser):
    """A parser that raises `InputError` where argparse would exit, so that a bad file cannot stop the server."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message}")


def _raise(error: Exception) -> None:
    raise error


def _complain(error: Exception) -> None:
    warn(f"qpq: not reloaded: {error if isinstance(error, InputError) else type(error).__name__}")


def _stamp(path: Path) -> _Stamp:
    """A value that changes whenever any file that the path stands for does, even in its permissions."""
    stamps = []
    for file in _watched_files(path):
        with suppress(OSError):
            status = file.stat()
            stamps.append((file, status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size))
    return tuple(sorted(stamps))


def _watched_files(path: Path) -> Iterator[Path]:
    """The file, all that is below the folder, or the parts of a table that is named by a pattern or a stem."""
    if os.path.isdir(path):  # noqa: PTH112 (it never raises)
        yield from _below(path)
    elif os.path.exists(path):  # noqa: PTH110
        yield path
    else:
        shards = glob.escape(str(path.parent / path.name.partition(".")[0])) + "*"
        yield from map(Path, glob.glob(str(path) if "*" in str(path) else shards, recursive=True))  # noqa: PTH207


def _below(top: Path) -> Iterator[Path]:
    """Everything below a folder. It follows links, as the reader of tables does, but never in a circle."""
    real = Path(os.path.realpath(top))
    seen = {real, *real.parents}
    for folder, folders, files in os.walk(top, followlinks=True):
        yield from (Path(folder, name) for name in files)
        names, folders[:] = sorted(folders), []
        for name in names:
            if (target := Path(os.path.realpath(Path(folder, name)))) not in real.parents:
                yield Path(folder, name)
            if target not in seen:
                seen.add(target)
                folders.append(name)
