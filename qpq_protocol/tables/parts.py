"""The files that make up one table: a single file, numbered shards, or the parts in a folder."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from qpq_protocol._util.files import read_small
from qpq_protocol.errors import InputError
from qpq_protocol.tables.reading import listed

MARKER = re.compile(
    r"[._].*|~\$.*|.*manifest(\.\w+)?|.*(\.crc|\.md5|\.sha\d+|\.metadata|_\$folder\$)"
    r"|success|readme(\.\w+)?|schema\.json|thumbs\.db|desktop\.ini",
    re.IGNORECASE | re.DOTALL,
)
"""The names of what export tools and file managers leave beside the data."""

_DELTA_LOG = "_delta_log"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_MANIFEST_BYTES = 64 << 20


@dataclass(frozen=True)
class Part:
    """One file of a table."""

    path: Path
    keys: dict[str, str] = field(default_factory=dict)
    """The columns that folders above it give as `key=value`. An empty value is an empty cell."""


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

    @staticmethod
    def at(path: Path) -> "Parts":
        """The file itself, or the parts in a folder in order of name."""
        if not path.is_dir():
            return Parts(path, [Part(path)])
        if (path / _DELTA_LOG).is_dir():
            return Parts(path, [Part(path)], is_delta=True)
        files = sorted(_walk(path, ()))
        data = [file for file in files if not MARKER.fullmatch(file.name)]
        parts = Parts.of(path, data, [file for file in files if file.name.lower().endswith("manifest")])
        if not parts.files:
            raise InputError(f"the folder {path} holds no part of a table")
        return parts

    @staticmethod
    def of(path: Path, files: Sequence[Path], manifests: Sequence[Path] = ()) -> "Parts":
        """These files as one table, or only those that a manifest names."""
        for folder in {above for file in files for above in file.absolute().parents}:
            _refuse_versioned(folder)
        notes: tuple[str, ...] = ()
        if wanted := {name for manifest in manifests for name in _entries(manifest)}:
            if missing := sorted(wanted - {file.name for file in files}):
                raise InputError(f"{manifests[0]} lists parts that are not there: {listed(missing)}")
            if stale := [file.name for file in files if file.name not in wanted]:
                notes = (f"{path}: not read, since the manifest does not list them: {listed(stale)}.",)
            files = [file for file in files if file.name in wanted]
        top = Path(os.path.commonpath([path, *files])).parent
        return Parts(path, [Part(file, _keys(file.parent.relative_to(top))) for file in files], notes)


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """The files below a folder, following links, and leaving out hidden folders."""
    if (real := folder.resolve()) in above:
        raise InputError(f"{folder} is a link to a folder that holds it")
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror}") from None
    for entry in entries:
        if not entry.is_dir():
            yield entry
        elif entry.name == "_temporary" and any(path.is_file() for path in entry.rglob("*")):
            raise InputError(
                f"{entry} holds the files of an unfinished export: let it finish, or delete them"
            )
        elif entry.name[0] != "." and (entry.name[0] != "_" or "=" in entry.name):
            yield from _walk(entry, (*above, real))


def _refuse_versioned(folder: Path) -> None:
    """These formats keep superseded files beside the current ones."""
    if os.path.isdir(folder / _DELTA_LOG):  # noqa: PTH112 (Path.is_dir raises where access is denied)
        raise InputError(f"{folder} is a Delta table, which can be read only as a whole: name that folder")
    if os.path.isdir(folder / ".hoodie") or (  # noqa: PTH112
        folder.name == "metadata" and any(folder.glob("*.metadata.json"))
    ):
        raise InputError(f"{folder} belongs to a Hudi or Iceberg table: export its current rows as Parquet")


def _entries(manifest: Path) -> list[str]:
    """The names of the files in a manifest of Redshift's. One of another kind gives none."""
    try:
        entries = json.loads(read_small(manifest, "a manifest", _MANIFEST_BYTES))["entries"]
        return [entry["url"].rpartition("/")[2] for entry in entries]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []


def _keys(folders: Path) -> dict[str, str]:
    pairs = (name.split("=", 1) for name in folders.parts if "=" in name)
    return {unquote(key): "" if value == _NO_VALUE else unquote(value) for key, value in pairs}
