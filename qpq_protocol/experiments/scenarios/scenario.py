"""Both parties' tables for a sample market."""

import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from qpq_protocol._util.files import StrPath, make_folder, refuse_existing
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.tables.writer import Column, arrow_tables, write_table

Columns = Mapping[str, Column]
CANDIDATE_HEADER = ("user", "item", "revenue", "relevance")


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """A market that can be used in memory or saved. The two give the same numbers."""

    candidates: Callable[[], Iterable[list[Column]]]
    """Makes the rows afresh, batch by batch, since they may not fit in memory."""
    users: Columns
    items: Columns
    links: Columns
    placement: Columns
    caches: Columns

    def provider(self) -> ContentProvider:
        candidates = pa.concat_tables(arrow_tables(CANDIDATE_HEADER, self.candidates()))
        return ContentProvider.from_tables(candidates, as_table(self.users), as_table(self.items))

    def cdn(self) -> Cdn:
        return Cdn.from_tables(as_table(self.links), as_table(self.placement), as_table(self.caches))

    def save(self, folder: StrPath, format: str = "csv") -> None:
        """Write the new folders `cp` and `cdn` inside `folder`, as "csv" or "parquet"."""
        if format not in ("csv", "parquet"):
            raise InputError(f"format must be csv or parquet, not {format!r}")
        places = Path(folder, "cp"), Path(folder, "cdn")
        refuse_existing(*places)
        with _new_folder(places[0]) as cp, _new_folder(places[1]) as cdn:
            write_table(cp / f"candidates.{format}", CANDIDATE_HEADER, self.candidates())
            for place, names in ((cp, ("users", "items")), (cdn, ("links", "placement", "caches"))):
                for name in names:
                    save_table(place / f"{name}.{format}", getattr(self, name))


def save_table(path: Path, columns: Columns) -> None:
    write_table(path, list(columns), [list(columns.values())])


def as_table(columns: Columns) -> pa.Table:
    return next(arrow_tables(list(columns), [list(columns.values())]))


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """Yield a folder that appears at `path` only once it is full, so that a failed run can be repeated."""
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        make_folder(partial)
        yield partial
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
