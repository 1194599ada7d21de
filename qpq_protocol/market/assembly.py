"""From the provider's tables to its catalogue and its blocks of users."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import counted, quoted
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.baseline import GIVEN, BaselineRule
from qpq_protocol.market.blocks import make_blocks
from qpq_protocol.market.model import Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import CANDIDATES, ITEMS, RANK, USERS
from qpq_protocol.tables.cells import Codes
from qpq_protocol.tables.ids import find, look_alike, ranked
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import TableRows, try_table
from qpq_protocol.tables.reading import Reading, TableRecord, twin_notes
from qpq_protocol.tables.schema import Number, Table, plain_name


@dataclass(frozen=True, eq=False, repr=False)
class ProviderParts:
    """A provider, or one partition of it, with the facts from which its notes are made."""

    catalogue: Catalogue
    direct: DirectDemand
    blocks: Sequence[ProviderBlock]
    candidates: TableRecord
    users: TableRecord
    items: TableRecord | None
    zone_requests: Floats
    """For each zone, the sum of its users' weights."""
    baseline_rule: str
    tied_users: int
    """The number of users whose baseline a tie decided."""

    def reading(self, rule: BaselineRule) -> Reading:
        candidates, catalogue = self.candidates, self.catalogue
        ranks = [label for label in candidates.unused if plain_name(label) in RANK.spellings]
        rank = ranks[0] if ranks and self.baseline_rule not in (GIVEN, "rank") else None
        # A column of ranks gets a note of its own.
        rest = replace(candidates, unused=tuple(label for label in candidates.unused if label not in ranks))
        general = Reading.of((CANDIDATES, rest), (USERS, self.users), (ITEMS, self.items))
        sources = " and ".join(record.source for record in (candidates, self.items) if record)
        notes = (
            *rule.notes(self.baseline_rule, candidates.source, self.tied_users, self.users.rows, rank),
            *twin_notes("zone", catalogue.zones, self.users.source, self.zone_requests),
            *twin_notes("item", catalogue.items, sources),
        )
        return Reading((candidates, *general.tables[1:]), notes + general.warnings, general.defaults)


def read_provider(
    candidates: Any, users: Any, items: Any, rule: BaselineRule, limits: Limits
) -> ProviderParts:
    """Read and check the three tables, from any source that `try_table` takes.

    The result depends on the arguments alone, so any worker may compute it, and compute it again.
    """
    problems = Problems()
    shared: dict[str, Codes] = {"user": {}, "item": {}}
    user_rows = try_table(users, USERS, limits, problems, shared)
    item_rows = None if items is None else try_table(items, ITEMS, limits, problems, shared)
    table = _candidates_table(
        rule, has_floors=bool(user_rows and "min_relevance" in user_rows.record.columns)
    )
    candidate_rows = try_table(candidates, table, limits, problems, shared)
    if item_rows:
        item_rows.refuse_repeats(problems, "item")
    if user_rows:
        user_rows.refuse_repeats(problems, "user")
    with problems.collecting():
        if user_rows and candidate_rows:
            parts = _assemble(candidate_rows, user_rows, item_rows, rule, problems)
    problems.check()
    return parts


def _candidates_table(rule: BaselineRule, *, has_floors: bool) -> Table:
    """The columns to read. Relevances that decide nothing serve only a report, so they need not be exact."""
    is_coarse = not has_floors and rule.by != "relevance"
    columns = [
        replace(column, is_coarse=is_coarse)
        if isinstance(column, Number) and column.name == "relevance"
        else column
        for column in CANDIDATES.columns
    ]
    return replace(CANDIDATES, columns=(*columns, *[RANK] * (rule.by == "rank")))


def _refuse_empty(*tables: TableRows) -> None:
    if empty := [f"{rows.source} has no rows" for rows in tables if not rows.count]:
        raise InputError(*empty)


def _refuse_respelt(
    column: str, candidates: TableRows, other: TableRows, lack: str, problems: Problems
) -> None:
    """Refuse, in one message, the ids that two tables with shared codes spell differently.

    If that explains every id that the other table lacks, the check ends here, since its other errors would only
    follow from this one. `lack` says what is wrong with such an id.
    """
    names = candidates.names(column)
    listed = np.zeros(len(names), bool)
    listed[other[column]] = True
    if listed.all():
        return
    codes = candidates[column]
    used = np.bincount(codes, minlength=len(names)) > 0
    if pairs := look_alike(compress(names, used), list(compress(names, listed))):
        row = int(np.isin(codes, find(list(pairs), names)).argmax())
        own, theirs = names[codes[row]], pairs[names[codes[row]]]
        more = f", and likewise for {counted(len(pairs) - 1, f'more {column}')}" * (len(pairs) > 1)
        cure = (
            "The .0 comes from a column of floats: export the ids as integers or as text"
            if own.endswith(".0") != theirs.endswith(".0")
            else "Spell them the same in both tables"
        )
        line = (
            f"{candidates.where(row)}, column {column}: {quoted(own)} {lack} {other.source}, "
            f"which has {quoted(theirs)}{more}. Ids are compared as text. {cure}"
        )
        if len(pairs) == np.count_nonzero(used & ~listed):
            raise InputError(line)
        problems.add(f"respelt {column}s", [row], lambda _: line)


def item_columns(names: tuple[str, ...], items: TableRows | None) -> tuple[Floats, Floats]:
    """Each item's size and its share of popularity, with the defaults for those that `items` leaves out."""
    sizes, popularity = np.ones(len(names)), np.zeros(len(names))
    if items:
        listed = find(items.names("item"), names)[items["item"]]
        sizes[listed], popularity[listed] = items["size"], items["popularity"]
    if not popularity.sum() > 0:
        popularity[:] = 1
    return sizes, popularity / popularity.sum()


def _assemble(
    candidates: TableRows, users: TableRows, items: TableRows | None, rule: BaselineRule, problems: Problems
) -> ProviderParts:
    _refuse_empty(users, candidates)
    used = GIVEN if "baseline" in candidates.present else rule.by
    if used != GIVEN and rule.column not in candidates.present:
        raise InputError(
            f"{candidates.source}: a baseline by {used} needs the column {used}, which is missing or empty"
        )
    _refuse_respelt("user", candidates, users, "is not in", problems)
    names, item_ranks = ranked(candidates.names("item"))
    zones, zone_ranks = ranked(users.names("zone"))
    if items and "size" in items.present:
        _refuse_respelt("item", candidates, items, "has no size in", problems)
        unlisted = np.isin(item_ranks, item_ranks[items["item"]], invert=True)
        candidates.refuse_ids("item", unlisted, f"has no size in {items.source}", problems)
    sizes, popularity = item_columns(names, items)
    requests, direct = (
        np.bincount(zone_ranks[users["zone"]], weights, len(zones)).astype(float)
        for weights in (users["weight"], users["weight"] * (1 - users["follow_rate"]))
    )
    catalogue = Catalogue(names, sizes, zones)
    blocks, tied = make_blocks(candidates, users, catalogue, rule, problems)
    records = candidates.record, users.record, items.record if items else None
    return ProviderParts(catalogue, DirectDemand(direct, popularity), blocks, *records, requests, used, tied)
