"""A market whose deals are negotiated on any tables, served in any way, and paid by `settle`.

Peers on loopback sign each deal, and the product works out each rebate. All else that a side earns is added up
here from the true tables, so nothing that a party declares can enter it.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpq_protocol import Cdn, ContentProvider, Outcome, Terms, settle
from qpq_protocol._util.arrays import Flags, Floats
from tests.peers import Stage
from tests.realistic import realistic_tables

Table = dict[str, Any]
Tables = dict[str, Table]


class Money(NamedTuple):
    """An amount for each side."""

    cp: float = 0.0
    cdn: float = 0.0


def changed(tables: Tables, name: str, **columns: Any) -> Tables:
    """A copy of a party's tables, with these columns of one table replaced."""
    return tables | {name: tables[name] | {key: np.ravel(value) for key, value in columns.items()}}


class Market:
    """A market of tests/realistic.py as arrays. `lists` are each user's chances for each of its candidates.

    Args:
        scratch: Where its negotiations keep their folders.
        requests: Each user's requests in a window. Those that follow no recommendation go by popularity.
        **shape: As for `realistic_tables`. By default the baseline is the best that the provider can do alone.
    """

    def __init__(self, scratch: Path, seed: int, requests: float = 100, **shape: Any) -> None:
        cp, self.cdn, terms = realistic_tables(seed, **{"baseline": "profit"} | shape)
        users, items, candidates = cp["users"], cp["items"], cp["candidates"]
        self.seed, self.price, self.stage = seed, terms.price, Stage(Path(tempfile.mkdtemp(dir=scratch)))
        self.cp = changed(cp, "users", weight=np.full(len(users["user"]), requests))
        self.item_ids, self.sizes, self.slots = items["item"], items["size"], users["slots"][0]
        self.zone_ids, homes = np.unique(users["zone"], return_inverse=True)
        self.items, self.revenue, self.baseline = (
            np.reshape(column, (len(homes), -1))
            for column in (
                np.searchsorted(self.item_ids, candidates["item"]),
                candidates["revenue"],
                candidates["baseline"] > 0,
            )
        )
        self.zones = np.broadcast_to(homes[:, None], self.items.shape)
        self.rates = (requests * users["follow_rate"] / self.slots)[:, None]
        self.direct = np.outer(np.bincount(homes, requests * (1 - users["follow_rate"])), items["popularity"])

        links, placement = self.cdn["links"], self.cdn["placement"]
        self.costs, self.caches = np.zeros(self.direct.shape), np.empty(self.direct.shape, object)
        for link in np.argsort(-links["cost"]):  # The cheapest link that has a title is written last.
            zone, cache = self.zone_ids == links["zone"][link], str(links["cache"][link])
            held = np.isin(self.item_ids, placement["item"][placement["cache"] == cache]) | (
                cache == "origin"
            )
            self.costs[np.ix_(zone, held)], self.caches[np.ix_(zone, held)] = links["cost"][link], cache
        self.cp_margins = self.revenue - self.price * self.sizes[self.items]
        self.cdn_margins = ((self.price - self.costs) * self.sizes)[self.zones, self.items]
        self.usual_plays = self.plays(self.baseline)

    def followed(self, lists: Floats | Flags) -> Floats:
        """The plays that follow a recommendation, by zone and title."""
        plays = np.zeros(self.direct.shape)
        np.add.at(plays, (self.zones, self.items), self.rates * lists)
        return plays

    def plays(self, lists: Floats | Flags) -> Floats:
        """All plays, by zone and title."""
        return self.followed(lists) + self.direct

    def best_lists(self, merit: Floats) -> Flags:
        """Each user's best candidates. A tie goes to the baseline."""
        return np.lexsort((~self.baseline, -merit)).argsort() < self.slots

    def deliveries(self, plays: Floats) -> Table:
        """What the CDN's logs show of those plays."""
        return self._table(cache=self.caches.astype(str), gigabytes=plays * self.sizes)

    def marked_plays(self, lists: Floats | Flags, baseline: Flags) -> Table:
        """What the players report under a discount, with a mark on the plays outside `baseline`."""
        plays, marked = self.followed(lists), self.followed(lists * ~baseline)
        return self._table(requests=plays, discounted=marked, gigabytes=plays * self.sizes)

    def _table(self, **columns: Any) -> Table:
        zones, items = np.meshgrid(self.zone_ids, self.item_ids, indexing="ij")
        return {name: column.ravel() for name, column in ({"zone": zones, "item": items} | columns).items()}

    @contextmanager
    def deal(
        self,
        terms: Terms,
        cp: Tables | None = None,
        cdn: Tables | None = None,
        *,
        cp_options: dict[str, Any] | None = None,
        **cdn_options: Any,
    ) -> Iterator["Contract"]:
        """Negotiate on the given tables, by default the true ones. A discount is negotiated under a tariff.

        By default the CDN posts exact costs, and gives its true deliveries without a deal as `observed`.
        """
        parties = ContentProvider.from_tables(**cp or self.cp), Cdn.from_tables(**cdn or self.cdn)
        usual = {
            "exact_costs": "protection" not in cdn_options,
            "observed": self.deliveries(self.usual_plays),
        }
        method = "savings" if terms.savings_share else "tariff"
        outcomes = self.stage.negotiate(
            parties, terms, method=method, threads=1, cp=cp_options, cdn=usual | cdn_options
        )
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        try:
            yield Contract(
                self, outcomes[0], (cp or self.cp)["candidates"]["baseline"].reshape(self.items.shape) > 0
            )
        finally:
            shutil.rmtree(self.stage.out("cp").parent)


@dataclass(frozen=True)
class Contract:
    """A signed outcome, and what each way of serving under it is worth. After no deal, each is worth nothing."""

    market: Market
    outcome: Outcome
    """The provider's."""
    declared_baseline: Flags

    @property
    def lists(self) -> Floats:
        """The agreed policy."""
        market, policy = self.market, self.outcome.policy
        chances = np.zeros((len(market.items), len(market.sizes)))
        chances[np.arange(len(policy)).repeat(np.diff(policy.offsets)), policy.item_index] = (
            policy.probabilities
        )
        return np.take_along_axis(chances, market.items, axis=1)

    def rebate(self, traffic: Table) -> float:
        stage = self.market.stage
        return settle(
            stage.out("cdn"), traffic, trust={role: stage.cert(role) for role in ("cp", "cdn")}
        ).rebate

    def traffic(self, lists: Floats | Flags) -> Table:
        """The true table for settling, if those lists are served."""
        if self.outcome.method == "savings":
            return self.market.deliveries(self.market.plays(lists))
        return self.market.marked_plays(lists, self.declared_baseline)

    def gains(self, lists: Floats | Flags | None = None, traffic: Table | None = None) -> Money:
        """Each side's gain over the true baseline, by default if the agreed policy is served and truly reported."""
        if not self.outcome.agreed:
            return Money()
        market, lists = self.market, self.lists if lists is None else lists
        change, rebate = (
            market.rates * (lists * 1.0 - market.baseline),
            self.rebate(traffic or self.traffic(lists)),
        )
        return Money(
            float((change * market.cp_margins).sum()) + rebate,
            float((change * market.cdn_margins).sum()) - rebate,
        )

    def rebates(self) -> Floats:
        """What one play of each candidate adds to the rebate, before any floor or cap."""
        market, sizes = self.market, self.market.sizes[self.market.items]
        if self.outcome.method != "savings":
            return self.outcome.discount * market.price * sizes * ~self.declared_baseline
        reference = np.average(market.costs, axis=1, weights=market.usual_plays * market.sizes)
        return (
            self.outcome.savings_share
            * sizes
            * (reference[:, None] - market.costs)[market.zones, market.items]
        )

    def broken(self) -> Money:
        """The gains if the provider serves what pays it best.

        Under a share the rebate is the lesser of two sums, the share of the saving and the CDN's whole gain. So the
        best lists are those of some mix of the two, or the ones that it would serve alone.
        """
        if not self.outcome.agreed:
            return Money()
        market, rebates = self.market, self.rebates()
        mixes = np.linspace(0, 1, 11) ** 2 if self.outcome.method == "savings" else [0]
        bonuses = [0, *((1 - mix) * rebates + mix * market.cdn_margins for mix in mixes)]
        return max(self.gains(market.best_lists(market.cp_margins + bonus)) for bonus in bonuses)
