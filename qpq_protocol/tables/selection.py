"""Which files a folder or a pattern selects. One walk serves both, so the same rules hold for both."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import reduce
from pathlib import Path

from qpq_protocol.errors import InputError

MARKER = re.compile(
    r"[._].*|~\$.*|.*manifest(\.\w+)?|.*(\.crc|\.md5|\.sha\d+|\.metadata|_\$folder\$)"
    r"|success|readme(\.\w+)?|schema\.json|thumbs\.db|desktop\.ini",
    re.IGNORECASE | re.DOTALL,
)
"""The names of what export tools and file managers leave beside the data."""

DELTA_LOG = "_delta_log"
_WILDCARD = re.compile(r"[*?[]")

_Rests = set[tuple[str, ...]]
"""What is left of a pattern after some names, for each way of matching them. An empty rest is a whole match."""


@dataclass(frozen=True)
class Selection:
    """The paths below `base` that match a pattern, and all that lies below those."""

    base: Path
    pattern: tuple[str, ...] = ()
    """A pattern for each name in the path. `**` stands for any number of names."""

    @staticmethod
    def matching(pattern: Path) -> "Selection":
        """The selection for a path with wildcards, whose base is the longest start of it that has none."""
        base = next(
            folder for folder in pattern.parents if not _WILDCARD.search(str(folder)) or folder.is_dir()
        )
        return Selection(base, pattern.relative_to(base).parts)

    def holds(self, path: Path) -> bool:
        """Whether the path is selected. It need not exist."""
        if not path.is_relative_to(self.base):
            return False
        return () in reduce(_after, path.relative_to(self.base).parts, {self.pattern})

    def files(self) -> list[Path]:
        """The selected files in order of name, without markers. Links are followed."""
        return sorted(_walk(self.base, {self.pattern}, ()))


def _after(rests: _Rests, name: str) -> _Rests:
    following: _Rests = set()
    for rest in rests:
        if not rest:
            following.add(rest)
        elif rest[0] == "**":
            following |= {rest, *_after({rest[1:]}, name)}
        elif name == rest[0] or fnmatchcase(name, rest[0]):
            following.add(rest[1:])
    return following


def _walk(folder: Path, rests: _Rests, above: tuple[Path, ...]) -> Iterator[Path]:
    """The files below a folder that match. A hidden folder is left out, unless the pattern spells its name."""
    if (real := folder.resolve()) in above:
        raise InputError(f"{folder} is a link to a folder that holds it")
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror}") from None
    for entry in entries:
        name = entry.name
        if not (following := _after(rests, name)):
            continue
        if not entry.is_dir():
            if () in following and not MARKER.fullmatch(name):
                yield entry
        elif (name[0] != "." and (name[0] != "_" or "=" in name)) or any(name in rest for rest in rests):
            yield from _walk(entry, following, (*above, real))
        elif name == "_temporary":
            refuse_unfinished(folder)


def refuse_unfinished(folder: Path) -> None:
    """Refuse a folder into which Spark or Hadoop is still writing, or was when its job failed."""
    if any(files for _, _, files in os.walk(folder / "_temporary")):
        raise InputError(
            f"{folder / '_temporary'} holds the files of an unfinished export: let it finish, or delete them"
        )


def refuse_versioned(folder: Path, below: str) -> None:
    """Refuse a folder whose format keeps superseded files beside the current ones.

    `below` is the name of the entry that leads to the files, or empty if the whole folder is read.
    """
    if os.path.isdir(folder / DELTA_LOG):  # noqa: PTH112 (Path.is_dir raises where access is denied)
        raise InputError(f"{folder} is a Delta table, which can be read only as a whole: name that folder")
    # Any folder may have one called metadata, so far above the files it must also be laid out as Iceberg does.
    iceberg = (below in ("", "data", "metadata") or "=" in below) and os.path.isdir(folder / "metadata")  # noqa: PTH112
    if os.path.isdir(folder / ".hoodie") or (iceberg and any(folder.glob("metadata/*.metadata.json*"))):  # noqa: PTH112
        raise InputError(f"{folder} belongs to a Hudi or Iceberg table: export its current rows as Parquet")
