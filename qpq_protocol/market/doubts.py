"""Signs that the CDN and the provider name zones or items differently."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import quoted
from qpq_protocol.market.model import Block, Catalogue
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.tables.ids import are_folded, find, folded, look_alike
from qpq_protocol.tables.reading import listed, share_of


class Requests(NamedTuple):
    """Expected requests for each zone and for each item of a catalogue. Either may be unknown."""

    by_zone: Floats | None = None
    by_item: Floats | None = None

    @staticmethod
    def at_baseline(catalogue: Catalogue, blocks: Iterable[Block]) -> "Requests":
        """The requests that follow the baseline's recommendations."""
        by_zone, by_item = np.zeros(len(catalogue.zones)), np.zeros(len(catalogue.items))
        for block in blocks:
            np.add.at(by_zone, block.zones, block.rates * block.slots)
            np.add.at(by_item, block.items[block.baseline], np.repeat(block.rates, block.slots))
        return Requests(by_zone, by_item)


def item_doubts(placed: Sequence[str], items: Sequence[str], requests: Floats | None) -> Iterator[str]:
    """Notes on where the placement's items and the provider's do not match. An item that no cache holds is normal."""
    foreign = set(placed).difference(items)
    if len(foreign) == len(placed):
        yield "No item in the placement is in the provider's catalogue, so the origin serves them all."
    pairs = _near_misses(placed, items)
    yield from _misspelt("item", pairs, items, requests)
    if len(foreign) < len(placed) and (others := sorted(foreign.difference(own for own, _ in pairs))):
        yield (
            f"The provider's catalogue lacks {len(others):,} of the {len(placed):,} items in the placement: "
            f"{listed(others)}."
        )


def zone_doubts(linked: Sequence[str], zones: Sequence[str], requests: Floats | None) -> Iterator[str]:
    """Notes on where the links' zones and the provider's do not match.

    A zone without links, where there is no `*`, is an error elsewhere.
    """
    named = sorted(set(linked) - {ANY_ZONE})
    pairs = _near_misses(named, zones)
    yield from _misspelt("zone", pairs, zones, requests)
    explained = {*named, *(theirs for _, theirs in pairs)}
    absorbed = [index for index, zone in enumerate(zones) if zone not in explained]
    idle = sorted(set(named).difference(zones, (own for own, _ in pairs)))
    names = [zones[index] for index in absorbed]
    if not (named and absorbed and ANY_ZONE in linked) or (names == [ANY_ZONE] and not idle):
        return
    who = "users without a zone" if names == [ANY_ZONE] else f"zone{'s' * (len(names) > 1)} {listed(names)}"
    note = f"The links of {ANY_ZONE} serve the provider's {who}{share_of(requests, absorbed)}"
    yield note + (f", while those of {listed(idle)} serve nobody." if idle else ".")


def _near_misses(own: Sequence[str], theirs: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs of an own id and one of theirs that look alike, where at least one of the two has no match."""
    pairs = set(look_alike(own, theirs).items())
    if not (are_folded(own) and are_folded(theirs)):
        pairs.update(_respelt(own, theirs), ((mine, other) for other, mine in _respelt(theirs, own)))
    return sorted(pairs)


def _respelt(names: Sequence[str], among: Sequence[str]) -> list[tuple[str, str]]:
    """Each name that is among the others only in another case or with `.0`, and that spelling."""
    unmatched = set(names).difference(among)
    spellings = {folded(name): name for name in among} if unmatched else {}
    return [(name, spellings[key]) for name in unmatched if (key := folded(name)) in spellings]


def _misspelt(
    what: str, pairs: Sequence[tuple[str, str]], theirs: Sequence[str], requests: Floats | None
) -> Iterator[str]:
    if pairs:
        more = f", and {len(pairs) - 1:,} more differ as little" * (len(pairs) > 1)
        share = share_of(requests, find(sorted({other for _, other in pairs}), theirs).tolist())
        yield f"The {what} {quoted(pairs[0][0])} does not match the provider's {quoted(pairs[0][1])}{more}{share}."
