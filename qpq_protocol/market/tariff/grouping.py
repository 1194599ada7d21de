"""How a tariff sorts each zone's items into groups. A grouping knows nothing of costs.

A tariff posts one cost for each group: the items that are cached alike, in zones that are served alike. To list the
group of every zone and item would take far too much room. So the CDN describes its caches, in `Divisions`, and every
node derives the same `Grouping` from that:

- A **division** stands for one cache. It lists the items that the cache holds, with a **class** for each share.
- A **cache set** is the divisions of the caches that a zone is linked to. The wire calls it a reach.
- An **area** is a set of zones with one cache set and one list of costs.

In an area, two items share a group if every division of its cache set gives them the same class, or lists neither.
`_refine` finds those groups once for each cache set, by splitting the items by one division after another. Groups
are numbered area by area, in the order of their first items. Only listed items are stored, so memory grows with the
tariff's size, and not with zones times items. docs/spec/tariff.md has the exact rules.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Indices, offsets_of
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Block


class Runs(NamedTuple):
    """A list of lists: run `r` is `values[offsets[r] : offsets[r + 1]]`."""

    offsets: Indices
    values: Indices

    @staticmethod
    def of(runs: list[Indices]) -> "Runs":
        values = np.concatenate([np.empty(0, np.int32), *runs]).astype(np.int32)
        return Runs(offsets_of([len(run) for run in runs]), values)

    @property
    def sizes(self) -> Indices:
        return np.diff(self.offsets)


@dataclass(frozen=True, eq=False, repr=False)
class Divisions:
    """A grouping in the compact form in which it crosses. The top of this module explains the words."""

    item_count: int
    items: Runs
    """For each division, the items that it lists, in ascending order."""
    classes: Indices
    """For each of those items, its class in that division."""
    cache_sets: Runs
    """For each set of linked caches, the indices of those caches' divisions."""
    area_sets: Indices
    zone_areas: Indices

    @property
    def size(self) -> int:
        """A measure of the memory that `Grouping.of` will need, which takes none to compute."""
        counts = len(self.items.sizes), len(self.cache_sets.sizes), len(self.area_sets), len(self.classes)
        return sum(counts) + int((self.items.sizes[self.cache_sets.values] + 1).sum(dtype=np.int64))


class _Cells(NamedTuple):
    """For each cache set, the number of each item's group among that cache set's groups."""

    offsets: Indices
    """Item `i` is listed by the cache sets `cache_sets[offsets[i] : offsets[i + 1]]`, in ascending order."""
    cache_sets: Indices
    numbers: Indices
    unlisted: Indices
    """For each cache set, the number for the items that none of its divisions lists."""


@dataclass(frozen=True, eq=False, repr=False)
class Grouping:
    """The group of any item in any zone."""

    divisions: Divisions
    first_items: Runs
    """For each cache set, the first item of each of its groups."""
    _cells: _Cells

    @staticmethod
    def of(divisions: Divisions) -> "Grouping":
        count, owners = (
            divisions.item_count,
            np.repeat(np.arange(len(divisions.items.sizes)), divisions.items.sizes),
        )
        by_class = np.lexsort((divisions.classes, owners))
        listed = Runs(divisions.items.offsets, divisions.items.values[by_class])
        cache_sets, items, parts, first_unlisted = _refine(
            listed, divisions.classes[by_class], divisions.cache_sets, count, divisions.size
        )
        # Number each cache set's parts in the order of their first items. The unlisted items are one more part.
        by_item = np.argsort(items, kind="stable")
        cache_sets, items = cache_sets[by_item], items[by_item]
        _, firsts, index = np.unique(parts[by_item], return_index=True, return_inverse=True)
        with_unlisted = np.flatnonzero(first_unlisted < count)
        group_sets = np.concatenate((cache_sets[firsts], with_unlisted))
        group_items = np.concatenate((items[firsts], first_unlisted[with_unlisted]))
        order = np.lexsort((group_items, group_sets))
        starts = offsets_of(np.bincount(group_sets, minlength=len(first_unlisted)))
        numbers = (np.argsort(order) - starts[group_sets]).astype(np.int32)
        unlisted = np.zeros(len(first_unlisted), np.int32)
        unlisted[with_unlisted] = numbers[len(firsts) :]
        offsets = offsets_of(np.bincount(items, minlength=count))
        return Grouping(
            divisions, Runs(starts, group_items[order]), _Cells(offsets, cache_sets, numbers[index], unlisted)
        )

    @property
    def count(self) -> int:
        """The number of groups in all areas. Check it against a limit before anything else is asked."""
        return int(self.first_items.sizes[self.divisions.area_sets].sum(dtype=np.int64))

    @cached_property
    def area_offsets(self) -> Indices:
        """The number of each area's first group, and then `count`."""
        return offsets_of(self.first_items.sizes[self.divisions.area_sets])

    def examples(self, groups: Indices) -> tuple[Indices, Indices]:
        """The first zone and the first item of each of these groups."""
        areas = np.searchsorted(self.area_offsets, groups, side="right") - 1
        zones = np.unique(self.divisions.zone_areas, return_index=True)[1][areas]
        places = self.first_items.offsets[self.divisions.area_sets[areas]] + groups - self.area_offsets[areas]
        return zones.astype(np.int32), self.first_items.values[places]

    def groups(self, zones: Indices, items: Indices) -> Indices:
        """The group of each item in the matching zone. Both must be within the catalogue."""
        return self._lookup(zones, np.arange(len(items) + 1, dtype=np.int32), items.astype(np.int32))

    def groups_of(self, block: Block) -> Indices:
        """The group of each candidate."""
        return self._lookup(block.zones, block.offsets, block.items)

    def _lookup(self, zones: Indices, offsets: Indices, items: Indices) -> Indices:
        areas = self.divisions.zone_areas[zones]
        cache_sets = self.divisions.area_sets[areas]
        return _lookup(Runs(offsets, items), cache_sets, self.area_offsets[areas], self._cells)


@kernel
def _refine(
    listed: Runs, classes: Indices, cache_sets: Runs, item_count: int, room: int
) -> tuple[Indices, Indices, Indices, Indices]:
    """Split each cache set's items by one division after another. Each division lists its items class by class.

    Returns a cache set, an item and a part for every item that a cache set lists; no two cache sets share a part's
    number. Then, for each cache set, the first item that it does not list, or `item_count`.
    """
    out_sets, out_items, out_parts = (
        np.empty(room, np.int32),
        np.empty(room, np.int32),
        np.empty(room, np.int32),
    )
    first_unlisted = np.empty(len(cache_sets.offsets) - 1, np.int32)
    part_of = np.zeros(item_count + 1, np.int32)  # Part 0 holds the items not yet listed.
    successor, split_by = np.empty(room + 1, np.int32), np.zeros(room + 1, np.int32)
    filled = parts = splits = 0
    for cache_set in range(len(first_unlisted)):
        start = filled
        for place in range(cache_sets.offsets[cache_set], cache_sets.offsets[cache_set + 1]):
            first, stop = (
                listed.offsets[cache_sets.values[place]],
                listed.offsets[cache_sets.values[place] + 1],
            )
            for at in range(first, stop):
                splits += at == first or classes[at] != classes[at - 1]
                item = listed.values[at]
                old = part_of[item]
                if old == 0:
                    out_sets[filled], out_items[filled] = cache_set, item
                    filled += 1
                if split_by[old] != splits:
                    parts += 1
                    successor[old], split_by[old] = parts, splits
                part_of[item] = successor[old]
        unlisted = 0
        while part_of[unlisted]:
            unlisted += 1
        first_unlisted[cache_set] = unlisted
        for at in range(start, filled):
            out_parts[at], part_of[out_items[at]] = part_of[out_items[at]], 0
    return out_sets[:filled], out_items[:filled], out_parts[:filled], first_unlisted


@kernel
def _lookup(items: Runs, cache_sets: Indices, first_groups: Indices, cells: _Cells) -> Indices:
    """The group of each item. Run `r` of the items has `cache_sets[r]`, and its groups count from `first_groups[r]`."""
    groups = np.empty(len(items.values), np.int32)
    for run, cache_set in enumerate(cache_sets):
        first, unlisted = first_groups[run], cells.unlisted[cache_set]
        for at in range(np.uint32(items.offsets[run]), np.uint32(items.offsets[run + 1])):
            item = np.uint32(items.values[at])
            low, end = np.uint32(cells.offsets[item]), np.uint32(cells.offsets[item + np.uint32(1)])
            number, left = unlisted, end - low
            if left:
                while left > 1:  # A binary search without a branch that depends on the data.
                    half = left >> np.uint32(1)
                    low += half * np.uint32(cells.cache_sets[np.uint32(low + half)] <= cache_set)
                    left -= half
                number = (
                    cells.numbers[np.uint32(low)]
                    if cells.cache_sets[np.uint32(low)] == cache_set
                    else unlisted
                )
            groups[at] = first + number
    return groups
