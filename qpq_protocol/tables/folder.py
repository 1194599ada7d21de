"""Finding a table by its name: in a party's folder, or at a path that the user gave."""

import difflib
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from qpq_protocol._util.files import StrPath
from qpq_protocol.errors import InputError
from qpq_protocol.tables.parts import Parts
from qpq_protocol.tables.reading import listed
from qpq_protocol.tables.schema import Table
from qpq_protocol.tables.selection import MARKER, Selection

_USUAL = r"\.(?:parquet|[ct]sv(?:\.gz)?)"
_READABLE = r"(?:\.(?:[ctp]sv|tab|txt|log|jsonl?|ndjson|parquet|parq|pq|delta|xls[xm]|gz|gzip|zstd?|snappy))*"
_UNREADABLE = _READABLE + r"\.(?:xlsb?|ods|numbers|avro|orc|arrow|feather|pkl|zip|tar|tgz|7z|bz2|xz|lz4)"
# As in items-000000000000 (BigQuery), items_0_1_0 (Snowflake), items0001_part_00 (Redshift), items-1-of-4.
_SHARD = r"(?P<numbers>(?:[-_.]?(?:part|shard)?[-_]?[0-9]{1,20}+){1,4})(?:-of-(?P<count>[0-9]{1,9}))?"
_FIRST_SHARD = re.compile(r"(?!.*(?<![0-9])20[0-9]{2})[^0-9]*(?:0|1(?![0-9]))")
_BIGQUERY_DIGITS = 12
_NO_TABLE = (".toml", ".yaml", ".yml", ".pem", ".key", ".crt", ".md", ".html", ".py", ".ipynb", ".sh", ".sql")


@dataclass(frozen=True)
class Folder:
    """A party's folder, in which each table is found by its name."""

    path: Path

    @classmethod
    def open(cls, folder: StrPath) -> "Folder":
        path = Path(folder)
        if not path.is_dir():
            raise InputError(
                f"{path} is not a folder" if path.exists() else f"the folder {path} does not exist"
            )
        return cls(path)

    def parts(self, table: Table) -> Parts:
        """The table's files.

        Raises:
            InputError: It is not there, is there twice, lacks a shard, or is in a format that cannot be read.
        """
        found = self._find(table.name)
        if not found:
            near = self._resembling(table.name, self._entries())
            hint = f" (should {near.name} be called {table.name}?)" if near else ""
            raise InputError(f"{self.path} has no {table.name}.csv, .tsv or .parquet{hint}")
        return self._parts(table.name, found)

    def optional(self, table: Table) -> "Folder | None":
        """This folder if it has the table."""
        return self if self._find(table.name) else None

    def unread(self, tables: Sequence[Table]) -> list[str]:
        """Notes on what else in the folder might have been meant as data."""
        found = {table.name: self._find(table.name) for table in tables}
        read = {path for paths in found.values() for path in paths}
        others = [
            path
            for path in self._entries()
            if path not in read and not MARKER.fullmatch(path.name) and path.suffix.lower() not in _NO_TABLE
        ]
        notes = []
        for name in found:
            if not found[name] and (near := self._resembling(name, others)):
                notes.append(f"{near} is ignored; should it be called {name}?")
                others.remove(near)
        if others:
            notes.append(f"Not read in {self.path}: {listed([p.name + '/' * p.is_dir() for p in others])}.")
        return notes

    def _entries(self) -> list[Path]:
        try:
            return sorted(self.path.iterdir())
        except OSError as error:
            raise InputError(f"cannot read the folder {self.path}: {error.strerror}") from None

    def _named(self, name: str, ending: str) -> dict[Path, re.Match[str]]:
        pattern = re.compile(re.escape(name) + ending, re.IGNORECASE)
        return {path: match for path in self._entries() if (match := pattern.fullmatch(path.name))}

    def _find(self, name: str) -> list[Path]:
        """The entries that could be the table.

        A usual name beats a rarer one, and both beat shards, so that a workbook or a backup may lie beside.
        """
        found = list(self._named(name, _USUAL) or self._named(name, _READABLE) or self._shards(name))
        if not found and (unreadable := list(self._named(name, _UNREADABLE))):
            raise InputError(f"{unreadable[0]} cannot be read: save it as {name}.csv")
        return found

    def _shards(self, name: str) -> dict[Path, re.Match[str]]:
        """The table's shards, which count from 0 or 1, or have leading zeros. Other numbers are dates or versions."""
        numbered = self._named(name, _SHARD + f"(?P<ending>{_READABLE})")
        return numbered if any(_FIRST_SHARD.match(match["numbers"]) for match in numbered.values()) else {}

    def _parts(self, name: str, found: list[Path]) -> Parts:
        shards = self._shards(name)
        if found[0] not in shards:
            if len(found) > 1:
                raise InputError(f"{self.path} has both {found[0].name} and {found[1].name}: keep one")
            return Parts.at(found[0])
        endings = {match["ending"].lower(): path for path, match in shards.items()}
        if len(endings) > 1:
            raise InputError(
                f"{self.path} has shards of two kinds: {listed([p.name for p in endings.values()])}"
            )
        pattern = self.path / f"{found[0].name[: len(name)]}*{shards[found[0]]['ending']}"
        _refuse_gaps(pattern, list(shards.values()))
        selection = Selection(self.path, (glob.escape(found[0].name[: len(name)]) + "*",))
        return Parts.of(pattern if len(found) > 1 else found[0], selection, found)

    @staticmethod
    def _resembling(name: str, paths: Sequence[Path]) -> Path | None:
        stems = {path.name.lower().partition(".")[0]: path for path in paths}
        near = [stem for stem in stems if name in stem] or difflib.get_close_matches(name, stems, 1, 0.7)
        return stems[near[0]] if near else None


def _refuse_gaps(pattern: Path, shards: Sequence[re.Match[str]]) -> None:
    numbers = [re.findall("[0-9]+", shard["numbers"]) for shard in shards]
    if all(len(each) == 1 for each in numbers):  # Where there are several numbers, gaps are normal.
        there = {int(each[0]) for each in numbers}
        first = 0 if len(numbers[0][0]) == _BIGQUERY_DIGITS else min(*there, 1)
        missing = next(number for number in range(first, first + len(there) + 1) if number not in there)
        if missing < max(there) or len(there) < int(shards[0]["count"] or 0):
            raise InputError(f"{pattern}: the shard number {missing} is missing")


def locate(path: Path) -> Parts:
    """The table at a path: a file, a folder of parts, a pattern with `*`, or the name that shards share.

    The path may lie inside a partitioned table, so the keys of the folders above it count.
    """
    try:
        if not path.exists():
            return _matching(path)
        parts = Parts.at(path).with_outer_keys(path if path.is_dir() else path.parent)
        stem = re.fullmatch(f"(.+?){_SHARD}{_READABLE}", path.name, re.IGNORECASE)
        listable = path.is_file() and os.access(path.parent, os.R_OK)
        shards = Folder(path.parent)._shards(stem[1]) if stem and listable else {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if stem and path in shards and len(shards) > 1:
        pattern = path.with_name(f"{stem[1]}*")
        return replace(
            parts, notes=(f"{path} is one of {len(shards):,} shards: to read all, name '{pattern}'.",)
        )
    return parts


def _matching(path: Path) -> Parts:
    if "*" in str(path):
        selection = Selection.matching(path)
        if selection.base.is_dir() and (files := selection.files()):
            return Parts.of(path, selection, files).with_outer_keys(selection.base)
    elif path.parent.is_dir():
        folder, name = Folder(path.parent), path.name.partition(".")[0]
        if name and (shards := folder._shards(name)):
            return folder._parts(name, list(shards)).with_outer_keys(path.parent)
    return Parts.at(path)
