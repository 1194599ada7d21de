"""The rule's numbers, as `ranker.json` holds them, and the bonus that they give a title in a zone.

The fair policy gives each user the titles with the best `provider's margin + weight * CDN's margin`. For one play:

    fee   = price - share * (reference - cost)
    score = revenue - fee * size + weight * (fee - cost) * size

Where titles tie at that weight, the policy mixes two lists. So the rule has a few mixes, each a share and a weight with
its chance, and they differ only enough to decide the ties.
"""

import json
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats, Indices
from qpq_protocol._util.files import write_new
from qpq_protocol.errors import InputError

_FORMAT, _VERSION = "qpq-ranker", 1
_TABLES: dict[str, dict[str, type]] = {
    "mixes": {"share": float, "weight": float, "chance": float},
    "items": {"item": str, "size": float},
    "zones": {"zone": str, "route": int, "origin_cost": float, "reference": float, "metered": int},
    "links": {"route": int, "cache": int, "cost": float},
    "placement": {"cache": int, "item": int, "share": float},
}
"""The columns of each table in `ranker.json`. An item is an index into `items`, and `metered` is 0 or 1."""

Table = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankingRule:
    """All that a `Ranker` works from. After no deal it has no zones."""

    negotiation_id: str | None
    valid_from: datetime | None
    valid_until: datetime | None
    price: float
    baseline: str
    """What the provider ranks by without a deal, as in `ContentProvider.baseline_rule`."""
    mixes: Table
    items: Table
    zones: Table
    links: Table
    """The links, in order of route, and within it from the cheapest cache on."""
    placement: Table
    """What the caches hold, in order of cache, and within it of item."""

    def bonuses(self, zone: int, mix: int, items: NDArray[np.integer[Any]]) -> Floats:
        """What each of the catalogue's items adds to its revenue, per play."""
        bonuses: Floats = self.items["size"][items] * self.bonus_per_gb(zone, mix, self._costs(zone, items))
        return bonuses

    def bonus_per_gb(self, zone: int, mix: int, cost: Any) -> Any:
        share = self.mixes["share"][mix] if self.zones["metered"][zone] else 0.0
        fee = self.price - share * (self.zones["reference"][zone] - cost)
        return self.mixes["weight"][mix] * (fee - cost) - fee

    def _costs(self, zone: int, items: NDArray[np.integer[Any]]) -> Floats:
        """Each item's cost per GB in a zone. Each cache on the route serves its share of what the earlier ones lack."""
        route, costs, missing = self.zones["route"][zone], np.zeros(len(items)), np.ones(len(items))
        for link in range(*np.searchsorted(self.links["route"], (route, route + 1))):
            if not (held := self._held.get(self.links["cache"][link])):
                continue
            at = np.minimum(np.searchsorted(held[0], items), len(held[0]) - 1)
            served = missing * held[1][at] * (held[0][at] == items)
            costs += served * self.links["cost"][link]
            missing -= served
            if not missing.any():
                break
        total: Floats = costs + missing * self.zones["origin_cost"][zone]
        return total

    @cached_property
    def _held(self) -> dict[int, tuple[Indices, Floats]]:
        """For each cache that holds anything, its items and its shares of them."""
        caches, starts = np.unique(self.placement["cache"], return_index=True)
        items, shares = (np.split(self.placement[name], starts[1:]) for name in ("item", "share"))
        return dict(zip(caches.tolist(), zip(items, shares, strict=True), strict=False))

    def save(self, path: Path) -> None:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        document = {"format": _FORMAT, "version": _VERSION, **fields}
        text = json.dumps(document, separators=(",", ":"), allow_nan=False, default=_plain)
        write_new(path, text.encode() + b"\n", private=True)

    @staticmethod
    def load(path: Path) -> "RankingRule":
        """Read `ranker.json`, or raise `InputError` unless it holds a whole rule."""
        try:
            document = json.loads(path.read_bytes())
            if document["format"] != _FORMAT:
                raise ValueError("it is in another format")
            if document["version"] != _VERSION:
                raise InputError(
                    f"{path} is of a version that this release does not know: use a later release"
                )
            fields: dict[str, Any] = {
                n: document[n] and datetime.fromisoformat(document[n]) for n in ("valid_from", "valid_until")
            }
            rule = RankingRule(
                negotiation_id=document["negotiation_id"],
                price=float(document["price"]),
                baseline=str(document["baseline"]),
                **fields | {name: _table(name, document[name]) for name in _TABLES},
            )
            rule._check()
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is damaged: {cause}") from None
        return rule

    def _check(self) -> None:
        stored, times = self.placement, (self.valid_from, self.valid_until)
        if not 0 < self.price < np.inf or (
            len(self.zones["zone"]) and abs(self.mixes["chance"].sum() - 1) > 1e-9
        ):
            raise ValueError("its price is out of range, or its chances do not add up to 1")
        if times != (None, None) and not all(isinstance(time, datetime) and time.tzinfo for time in times):
            raise ValueError("its window needs two times, each with a time zone")
        if stored["item"].max(initial=-1) >= len(self.items["item"]) or stored["share"].max(initial=0) > 1:
            raise ValueError("its placement has an item that does not exist, or a share above 1")
        keys = stored["cache"] * len(self.items["item"]) + stored["item"]
        if np.any(np.diff(keys) <= 0) or np.any(np.diff(self.links["route"]) < 0):
            raise ValueError("its placement or its links are out of order")


def _plain(value: object) -> object:
    return value.isoformat() if isinstance(value, datetime) else np.asarray(value).tolist()


def _table(name: str, stored: Table) -> Table:
    table: Table = {}
    for column, kind in _TABLES[name].items():
        if kind is str:
            values = table[column] = list(stored[column])
            is_sound = all(isinstance(value, str) for value in values)
        else:
            numbers = table[column] = np.array(stored[column], np.int64 if kind is int else np.float64)
            is_sound = numbers.ndim == 1 and bool(np.all((numbers >= 0) & (numbers < np.inf)))
        if not is_sound or len(table[column]) != len(next(iter(table.values()))):
            raise ValueError(f"the column {column} of its {name} has a bad value, or the wrong length")
    return table
