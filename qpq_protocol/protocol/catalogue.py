"""The catalogue to bytes and back, and the checks that every decoder of blocks needs."""

import operator
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol.limits import MAX_AMOUNT, MAX_ID_BYTES, PAGE_LENGTH
from qpq_protocol.market.model import Catalogue, DirectDemand
from qpq_protocol.protocol import packing
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import blocks_pb2 as pb

_T = TypeVar("_T")


def encode_catalogue(catalogue: Catalogue, direct: DirectDemand | None) -> Iterator[bytes]:
    for start in range(0, max(len(catalogue.items), len(catalogue.zones)), PAGE_LENGTH):
        part = slice(start, start + PAGE_LENGTH)
        yield pb.CataloguePage(
            items=catalogue.items[part],
            sizes=packing.pack_doubles(catalogue.sizes[part]),
            zones=catalogue.zones[part],
            popularity=packing.pack_doubles(direct.popularity[part]) if direct else b"",
            direct_requests=packing.pack_doubles(direct.requests[part]) if direct else b"",
        ).SerializeToString()


def decode_catalogue(
    pages: Iterable[bytes], item_count: int, zone_count: int, caching: bool
) -> tuple[Catalogue, DirectDemand | None]:
    rule = Rule.CATALOGUE
    items: list[str] = []
    zones: list[str] = []
    sizes, popularity, requests = [], [], []
    for encoded in pages:
        page = parse(pb.CataloguePage, encoded, rule)
        if len(items) + len(page.items) > item_count or len(zones) + len(page.zones) > zone_count:
            raise Violation(rule, "the catalogue is longer than the market says")
        items += page.items[:]  # A slice is converted in one go.
        zones += page.zones
        sizes.append(amounts(page.sizes, len(page.items), rule, "sizes"))
        popularity.append(amounts(page.popularity, len(page.items) * caching, rule, "popularities"))
        requests.append(amounts(page.direct_requests, len(page.zones) * caching, rule, "direct requests"))
    if (len(items), len(zones)) != (item_count, zone_count):
        raise Violation(rule, "the catalogue is shorter than the market says")
    for ids in (items, zones):
        check_ids(ids, rule, "the catalogue's ids")
    direct = DirectDemand(np.concatenate(requests), np.concatenate(popularity)) if caching else None
    return Catalogue(tuple(items), np.concatenate(sizes), tuple(zones)), direct


def check_ids(ids: Sequence[str], rule: Rule, name: str) -> None:
    """Refuse ids that do not ascend strictly, or are not each in their one canonical form."""
    rule.require(all(map(operator.lt, ids, ids[1:])), f"{name} do not ascend")
    joined = "\n".join(ids)  # Nothing composes with a line feed.
    rule.require(
        all(ids)
        and max(map(len, ids if joined.isascii() else map(str.encode, ids)), default=0) <= MAX_ID_BYTES
        and unicodedata.is_normalized("NFC", joined),
        f"an id is empty, longer than {MAX_ID_BYTES} bytes, or not in Unicode NFC",
    )


def present(array: _T | None, rule: Rule, name: str) -> _T:
    if array is None:
        raise Violation(rule, f"a block's {name} are malformed or have the wrong length")
    return array


def amounts(data: bytes, count: int, rule: Rule, name: str) -> Floats:
    values = present(packing.unpack_doubles(data, count), rule, name)
    rule.require(np.all((values >= 0) & (values <= MAX_AMOUNT)), f"{name} must be from 0 to {MAX_AMOUNT:g}")
    return values
