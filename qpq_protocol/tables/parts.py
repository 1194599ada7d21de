"""The files that make up one table: a single file, numbered shards, or the parts in a folder."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote

from qpq_protocol.errors import InputError
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.records import WriterRecord, records_in
from qpq_protocol.tables.selection import DELTA_LOG, Selection, refuse_unfinished, refuse_versioned

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    path: Path
    keys: dict[str, str] = field(default_factory=dict)
    """The columns that folders above it give as `key=value`, outermost first. An empty value is an empty cell."""
    rows: int | None = None
    """How many rows its writer's record says that it has."""


@dataclass(frozen=True)
class Parts:
    """Where one table is stored."""

    path: Path
    """The file, the folder or the pattern, as messages name it."""
    files: Sequence[Part]
    notes: tuple[str, ...] = ()
    """What was left out."""
    is_delta: bool = False
    """Whether it is a Delta table, whose log alone says which files count."""
    outer_keys: dict[str, str] = field(default_factory=dict)
    """The keys of the folders above the path, which hold for every file."""
    distant_keys: frozenset[str] = frozenset()
    """Those of them with an ordinary folder between them and the path, which may not be meant for the table."""

    @staticmethod
    def at(path: Path) -> "Parts":
        """The file itself, or the parts in a folder in order of name."""
        if not path.is_dir():
            return Parts(path, [Part(path)])
        if (path / DELTA_LOG).is_dir():
            return Parts(path, [Part(path)], is_delta=True)
        selection = Selection(path)
        if not (files := selection.files()):
            raise InputError(f"the folder {path} holds no part of a table")
        return Parts.of(path, selection, files)

    @staticmethod
    def of(path: Path, selection: Selection, files: Sequence[Path]) -> "Parts":
        """The selected files as one table, without those that their writer's record leaves out."""
        base, real = selection.base, selection.base.resolve()
        for start in {real, _absolute(base)}:
            for inner in (start, *start.parents[:-1]):
                refuse_versioned(inner.parent, inner.name)
        # A record is found from the real place of the base, which may be a link to one partition of a table.
        found = {real / file.relative_to(base): file for file in files}
        rows, notes = _recorded(path, replace(selection, base=real), list(found))
        parts = [
            Part(file, _keys(file.parent.relative_to(base)), rows[place])
            for place, file in found.items()
            if place in rows
        ]
        return Parts(path, parts, notes)

    def with_outer_keys(self, folder: Path) -> "Parts":
        """A copy in which the keys of this folder, and of those above it, count too."""
        keys: dict[str, str] = {}
        near: set[str] = set()
        for start in (folder.resolve(), _absolute(folder)):
            keys |= _keys(start)
            near.update(_keys(start.relative_to(_table_root(start))))
        return replace(self, outer_keys=keys, distant_keys=frozenset(keys.keys() - near))


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (it must drop each `..`, and keep the links)


def _table_root(folder: Path) -> Path:
    """The folder itself, or if it is a partition, the nearest one above it that is none."""
    return next(above for above in (folder, *folder.parents) if "=" not in above.name)


def _keys(folders: Path) -> dict[str, str]:
    pairs = (name.split("=", 1) for name in folders.parts if "=" in name)
    return {unquote(key): "" if value == _NO_VALUE else unquote(value) for key, value in pairs}


def _recorded(
    path: Path, selection: Selection, files: Sequence[Path]
) -> tuple[dict[Path, int | None], tuple[str, ...]]:
    """The files that no record leaves out, each with its recorded rows, and notes on the others."""
    kept: dict[Path, int | None] = dict.fromkeys(files)
    notes = []

    def names(paths: Sequence[Path]) -> str:
        return listed([str(each.relative_to(selection.base)) for each in paths], width=120)

    stale: list[Path] = []
    unvouched: list[Path] = []
    for records, below in _records(selection, files):
        wanted = {file: rows for record in records for file, rows in record.listed.items()}
        for record in records:
            if missing := sorted(
                f for f in record.listed.keys() - below if selection.holds(f) and not f.exists()
            ):
                raise InputError(f"{record.path} lists parts that are not there: {names(missing)}")
        others = {file for record in records for file in record.others}
        for file in (file for file in below if file in kept):
            if file in wanted:
                kept[file] = wanted[file] or kept[file]
            elif file not in others:
                del kept[file]
                stale.append(file)
            elif file.parent == records[0].path.parent:
                unvouched.append(file)
        if not kept:
            raise InputError(
                f"{path} holds no part of a table: {records[0].path} lists none of {names(stale)}"
            )
    if stale:
        notes.append(
            f"{path}: not read, since the writer's record of its files leaves them out: {names(stale)}."
        )
    if unvouched:
        notes.append(f"{path}: read, although no commit in their folder lists them: {names(unvouched)}.")
    return kept, tuple(notes)


def _records(selection: Selection, files: Sequence[Path]) -> Iterator[tuple[list[WriterRecord], list[Path]]]:
    """The records of each folder from the table's root down, with the files below that folder.

    A folder that cannot be read as a table is refused on the way.
    """
    base, root = selection.base, _table_root(selection.base)
    by_parent: dict[Path, list[Path]] = {}
    for file in files:
        by_parent.setdefault(file.parent, []).append(file)
    below: dict[Path, list[Path]] = {}
    for parent, own in by_parent.items():
        for folder in (parent, *parent.parents[: len(parent.parts) - len(root.parts)]):
            below.setdefault(folder, []).extend(own)
    for folder in sorted(below):
        names: set[str] = set()
        with suppress(OSError):  # A folder above the base need not be open to this user.
            names = {entry.name for entry in folder.iterdir()}
        if names.intersection((DELTA_LOG, ".hoodie", "metadata")) and folder.is_relative_to(base):
            refuse_versioned(folder, "")
        if "_temporary" in names:
            refuse_unfinished(folder)
        records = list(records_in(folder, names, below[folder]))
        if folder == base and selection.pattern and folder in by_parent:
            # Files that a pattern picks out may share their folder with another table, and with its record.
            records = [r for r in records if not r.may_be_anothers or any(map(selection.holds, r.listed))]
        if records:
            yield records, below[folder]
