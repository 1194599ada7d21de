"""The records that writers keep of a table's files: manifests, Parquet's `_metadata`, and Spark's commit logs.

A failed or repeated job leaves parts behind that look like the others. Only such a record tells them apart.
"""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from qpq_protocol._util.files import decode_text, read_small
from qpq_protocol.errors import InputError
from qpq_protocol.tables.parquet import read_metadata

_MOST_BYTES = 64 << 20
_MANIFEST = re.compile(r".*manifest(\.(json|csv|txt))?", re.IGNORECASE)
_URL = re.compile(r"[a-z][a-z0-9]*:/.+")
_BATCH = re.compile(r"([0-9]{1,18})(\.compact)?")
_JOB = re.compile(r"-tid-([0-9]+)-")


@dataclass(frozen=True)
class WriterRecord:
    """What a writer recorded of the files below one folder."""

    path: Path
    """The record's own file, as messages name it."""
    listed: Mapping[Path, int | None]
    """The files that make up the table, each with its number of rows if that is recorded."""
    others: Collection[Path] = ()
    """Files that it says nothing about, and that the writer's own reader would read."""
    may_be_anothers: bool = False
    """Whether it may be that of another table in the same folder, which it is if it lists none of these files."""


def records_in(folder: Path, names: Collection[str], files: Collection[Path]) -> Iterator[WriterRecord]:
    """The records among a folder's entries, whose names are given. `files` are the parts that lie below it."""
    for name in sorted(filter(_MANIFEST.fullmatch, names)):
        if urls := _manifest(folder / name):
            yield WriterRecord(folder / name, _localised(urls, folder), may_be_anothers=True)
    if "_metadata" in names and (rows := _summary(folder / "_metadata")):
        yield WriterRecord(folder / "_metadata", rows, may_be_anothers=True)
    if "_spark_metadata" in names:
        yield WriterRecord(
            folder / "_spark_metadata", _localised(_stream_log(folder / "_spark_metadata"), folder)
        )
    if markers := sorted(name for name in names if name.startswith(("_committed_", "_started_"))):
        yield _commits(folder, markers, files)


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OSError):
        raise InputError(
            f"{path} should list the table's files, but cannot be read: export the table again"
        ) from None


def _text(path: Path) -> str:
    if not path.is_file():
        return ""
    return decode_text(read_small(path, "a list of a table's files", _MOST_BYTES), "replace")


def _manifest(path: Path) -> list[str]:
    """The URLs in a manifest: Redshift's JSON, or Athena's one to a line. One of another kind gives none."""
    text = _text(path).strip()
    if '"entries"' in text and '"url"' in text:
        with _parsing(path):
            return [str(entry["url"]) for entry in json.loads(text).get("entries", ())]
    return text.splitlines() if all(map(_URL.fullmatch, text.splitlines())) else []


def _summary(path: Path) -> dict[Path, int]:
    """The rows of each file in the summary that Dask, PyArrow and Spark can write beside Parquet parts."""
    rows: dict[Path, int] = {}
    if path.is_file():
        with _parsing(path):
            with path.open("rb") as file:
                if file.read(4) != b"PAR1":
                    return {}
            metadata = read_metadata(path)
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                if name := group.column(0).file_path:
                    rows[path.parent / name] = rows.get(path.parent / name, 0) + group.num_rows
    return rows


def _stream_log(log: Path) -> list[str]:
    """The URLs that Spark's Structured Streaming has committed. A compacted batch repeats those before it."""
    urls: dict[str, bool] = {}
    with _parsing(log):
        named = filter(None, (_BATCH.fullmatch(entry.name) for entry in log.iterdir()))
        batches = sorted((int(match[1]), bool(match[2]), match[0]) for match in named)
        start = max((number for number, compacted, _ in batches if compacted), default=0)
        for name in (name for number, _, name in batches if number >= start):
            _version, *lines = _text(log / name).splitlines()
            for entry in map(json.loads, filter(str.strip, lines)):
                urls[unquote(entry["path"])] = entry.get("action", "add") == "add"
    return [url for url, kept in urls.items() if kept]


def _commits(folder: Path, markers: Sequence[str], files: Collection[Path]) -> WriterRecord:
    """What Databricks has committed. A job leaves `_started_ID`, and on success lists its files in `_committed_ID`.

    The markers of old jobs get cleaned away, so a file whose job has none still counts.
    """
    added: set[Path] = set()
    removed: set[Path] = set()
    commits = [name for name in markers if name.startswith("_committed_")]
    for name in commits:
        with _parsing(folder / name):
            changes = json.loads(_text(folder / name))
            added.update(folder / file for file in changes["added"])
            removed.update(folder / file for file in changes.get("removed", ()))
    jobs = {name.rpartition("_")[2] for name in markers}
    others = {
        file
        for file in files
        if file not in removed
        and not (file.parent == folder and (job := _JOB.search(file.name)) and job[1] in jobs)
    }
    if any("vacuum" in name for name in commits):  # The commit that removed a file may be gone with the file.
        added.intersection_update(files)
    return WriterRecord(folder / (commits or markers)[-1], dict.fromkeys(added - removed), others - added)


def _localised(urls: Sequence[str], folder: Path) -> dict[Path, None]:
    """Where the files of a table that was written elsewhere lie in its copy.

    All lose the same start of their URLs: the shortest that leaves the most of them to be found in the folder.
    """
    if not urls:
        return {}
    paths = [[name for name in url.split("/") if name] for url in urls]
    levels = zip(*(path[:-1] for path in paths), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    choices = [[folder.joinpath(*path[cut:]) for path in paths] for cut in range(shared + 1)]
    found = [sum(map(os.path.exists, files)) for files in choices]
    if any(found):
        return dict.fromkeys(choices[found.index(max(found))])
    # None is there, so the first partition that is not above the folder is taken to be below it.
    keys = (cut for cut, name in enumerate(paths[0][:shared]) if "=" in name and name not in folder.parts)
    return dict.fromkeys(choices[next(keys, -1)])
