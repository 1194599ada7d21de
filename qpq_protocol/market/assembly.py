"""From the provider's tables to its catalogue and its blocks of users."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.errors import InputError
from qpq_protocol.limits import Limits
from qpq_protocol.market.blocks import make_blocks
from qpq_protocol.market.model import Catalogue, DirectDemand
from qpq_protocol.market.provider_block import ProviderBlock
from qpq_protocol.market.schema import CANDIDATES, ITEMS, USERS
from qpq_protocol.tables.ids import find, ranked
from qpq_protocol.tables.problems import Problems
from qpq_protocol.tables.reader import Codes, TableRows, try_table


class ProviderParts(NamedTuple):
    """The fields of a `ContentProvider`."""

    catalogue: Catalogue
    direct: DirectDemand
    blocks: Sequence[ProviderBlock]


def read_provider(candidates: Any, users: Any, items: Any, limits: Limits) -> ProviderParts:
    """Read and check the three tables, from any source that `try_table` takes."""
    problems = Problems()
    shared: dict[str, Codes] = {"user": {}, "item": {}}
    user_rows = try_table(users, USERS, limits, problems, shared)
    item_rows = None if items is None else try_table(items, ITEMS, limits, problems, shared)
    candidate_rows = try_table(candidates, CANDIDATES, limits, problems, shared)
    if item_rows:
        item_rows.refuse_repeats(problems, "item")
    if user_rows:
        user_rows.refuse_repeats(problems, "user")
    with problems.collecting():
        if user_rows and candidate_rows:
            catalogue, direct = _catalogue(candidate_rows, user_rows, item_rows, problems)
            blocks = make_blocks(candidate_rows, user_rows, catalogue, problems)
    problems.check()
    return ProviderParts(catalogue, direct, blocks)


def read_blocks(candidates: Any, users: Any, catalogue: Catalogue, limits: Limits) -> list[ProviderBlock]:
    """The blocks of one partition of the users, under the catalogue of the whole market.

    The result depends on the arguments alone, so any worker may compute it, and compute it again.
    """
    problems = Problems()
    shared: dict[str, Codes] = {"user": {}}
    user_rows = try_table(users, USERS, limits, problems, shared)
    candidate_rows = try_table(candidates, CANDIDATES, limits, problems, shared)
    with problems.collecting():
        if user_rows and candidate_rows:
            _refuse_empty(user_rows, candidate_rows)
            user_rows.refuse_repeats(problems, "user")
            for rows, column, known in (
                (candidate_rows, "item", catalogue.items),
                (user_rows, "zone", catalogue.zones),
            ):
                rows.refuse_ids(
                    column, find(rows.names(column), known) < 0, "is not in the catalogue", problems
                )
            blocks = make_blocks(candidate_rows, user_rows, catalogue, problems)
    problems.check()
    return blocks


def _refuse_empty(*tables: TableRows) -> None:
    if empty := [f"{rows.source} has no rows" for rows in tables if not rows.count]:
        raise InputError(*empty)


def item_columns(names: tuple[str, ...], items: TableRows | None) -> tuple[Floats, Floats]:
    """Each item's size and its share of popularity, with the defaults for those that `items` leaves out."""
    sizes, popularity = np.ones(len(names)), np.zeros(len(names))
    if items:
        listed = find(items.names("item"), names)[items["item"]]
        sizes[listed], popularity[listed] = items["size"], items["popularity"]
    if not popularity.sum() > 0:
        popularity[:] = 1
    return sizes, popularity / popularity.sum()


def _catalogue(
    candidates: TableRows, users: TableRows, items: TableRows | None, problems: Problems
) -> tuple[Catalogue, DirectDemand]:
    _refuse_empty(users, candidates)
    names, item_ranks = ranked(candidates.names("item"))
    zones, zone_ranks = ranked(users.names("zone"))
    if items and "size" in items.present:
        unlisted = np.isin(item_ranks, item_ranks[items["item"]], invert=True)
        candidates.refuse_ids("item", unlisted, f"has no size in {items.source}", problems)
    sizes, popularity = item_columns(names, items)
    requests = np.bincount(
        zone_ranks[users["zone"]], users["weight"] * (1 - users["follow_rate"]), len(zones)
    )
    return Catalogue(names, sizes, zones), DirectDemand(requests.astype(float), popularity)
