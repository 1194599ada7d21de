"""Whether a CDN's own output folders give away one synthetic subscriber, under a tariff and under the savings method.

`python -m benchmarks.subscribers` prints the table of docs/privacy.md. The provider is an ordinary server on
loopback. The CDN is an ordinary peer with tables made for the purpose, and reads nothing but its own folders.
It knows the catalogue, and that a user makes 0.3 to 0.9 plays of two decimals, as in tests/realistic.py.
"""

import argparse
import logging
import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import new_stage
from benchmarks.trade import Tables
from qpq_protocol import Cdn, ContentProvider, Limits, QpqError, Terms
from qpq_protocol._util.arrays import Flags, Floats
from qpq_protocol.audit.verify import VerifiedFiles, verify_files
from qpq_protocol.experiments.scenarios.scenario import as_table
from qpq_protocol.experiments.scenarios.traffic import expected_deliveries
from qpq_protocol.protocol.methods.savings.referee import Forecasts
from tests.peers import ANY_PORT
from tests.realistic import realistic_tables

SEEDS = range(20)
RARE = 256
"""Titles that nobody is recommended, but for a lone viewer's one."""
_PLAYS = np.arange(30, 91) / 100
_RATES = {"tariff": {"discount": 0.3}, "savings": {"savings_share": 0.63}}

Ask = Callable[..., VerifiedFiles]


class OutOfAnswers(Exception):
    """The provider has answered as often as it will today."""


class Finding(NamedTuple):
    found: bool
    negotiations: int


class Trial:
    """A market, and one subscriber in it whose baseline is the secret.

    Args:
        lone: Whether the subscriber's title is one of `RARE` more, which nobody else has.
    """

    def __init__(self, scratch: Path, seed: int, method: str, *, lone: bool = False, **shape: Any) -> None:
        usual = {"slots": 1, "candidates": 20, "cohorts": False, "baseline": "profit"}
        self.cp, self.cdn, terms = realistic_tables(seed, **usual | shape)
        self.method, self.price, self.random = method, terms.price, np.random.default_rng(seed)
        self.stage, self.negotiations = new_stage(scratch), 0
        users, items, candidates = self.cp["users"], self.cp["items"], self.cp["candidates"]
        user = self.random.integers(len(users["user"]))
        self.user = users["user"][user]
        own = (candidates["user"] == self.user) & (candidates["baseline"] > 0)
        self.items, self.sizes = items["item"], items["size"]
        if lone:
            self.items = np.append(self.items, [f"title{90000 + index}" for index in range(RARE)])
            self.sizes = np.append(self.sizes, self.random.choice(self.sizes, RARE))
            self.cp["items"] = {"item": self.items, "size": self.sizes}
            candidates["item"][own] = self.random.choice(self.items[-RARE:])
        self.secret = np.isin(self.items, candidates["item"][own])
        self.gigabytes = users["follow_rate"][user] / users["slots"][user] * self.sizes[self.secret].sum()

    @contextmanager
    def night(self, *, left: bool = False, limit: int | None = None, **rate: Any) -> Iterator[Ask]:
        """Serve the provider's tables, without the subscriber if it has `left`. Yields the CDN's way to negotiate."""
        tables, stage = dict(self.cp), self.stage
        for name in ("users", "candidates") if left else ():
            stays = tables[name]["user"] != self.user
            tables[name] = {column: values[stays] for column, values in tables[name].items()}
        terms = Terms(self.price, **rate or _RATES[self.method])
        peer = partial(stage.peer, terms=terms, method=self.method, threads=1)
        own = {"out": tempfile.mkdtemp(dir=stage.folder), "limits": Limits(max_answers_per_day=limit)}

        def ask(cdn: Tables, observed: Any = None) -> VerifiedFiles:
            out = Path(tempfile.mkdtemp(dir=stage.folder))
            caller = peer("cdn", Cdn.from_tables(**cdn), out=out, exact_costs=True, observed=observed)
            try:
                caller.negotiate(server.address)
            except QpqError as error:
                if getattr(error, "code", None) == "LIMIT_EXCEEDED":
                    raise OutOfAnswers from error
                raise
            self.negotiations += 1
            return verify_files(out, None)

        with peer("cp", ContentProvider.from_tables(**tables), **own).serve(ANY_PORT) as server:
            yield ask

    def ordinary(self, ask: Ask, cdn: Tables) -> Any:
        """What a CDN with true tables is told: the GB without a deal of each group, or the two forecasts."""
        if self.method == "tariff":
            return _baseline_by_group(ask(cdn))
        usual = expected_deliveries(ContentProvider.from_tables(**self.cp), Cdn.from_tables(**self.cdn))
        return ask(cdn, as_table(usual)).referee.forecasts

    def posting(self, costs: dict[str, float], **shares: Floats | Flags) -> Tables:
        """A CDN's tables, with the same links in every zone, and each cache's share of every title."""
        return {
            "links": {"zone": ["*"] * len(costs), "cache": list(costs), "cost": list(costs.values())},
            "placement": {
                "cache": np.repeat(list(shares), len(self.items)),
                "item": np.tile(self.items, len(shares)),
                "share": np.concatenate(list(shares.values())).astype(float),
            },
        }

    def weigh(self, ask: Ask, weights: Floats, cover: Flags | None = None) -> Forecasts:
        """The forecasts for a posting in which a play of each title costs its weight, and the reference is zero.

        Everybody is then moved off the titles with a large weight, so the saving is their weighted plays. The
        titles in `cover` cost a little, so that enough lists change for `min_users`.
        """
        costs, cover = weights / self.sizes, np.zeros(len(weights), bool) if cover is None else cover
        links = {"edge": 0.0, "shield": 0.1, "origin": costs.max()}
        tables = self.posting(links, edge=(1 - costs / costs.max()) * ~cover, shield=cover)
        return ask(tables, {"item": self.items[:1], "cache": ["edge"], "gigabytes": [1.0]}).referee.forecasts

    def finding(self, found: object) -> Finding:
        return Finding(bool(found), self.negotiations)


def _baseline_by_group(files: VerifiedFiles) -> Floats:
    """The GB without a deal of each zone's group for each title. NaN where the plan does not list it."""
    deal = files.referee.deal
    if not deal:
        return np.full(1, np.nan)
    grouping, catalogue = deal.tariff.grouping, deal.catalogue
    by_group = np.full(grouping.count, np.nan)
    by_group[deal.totals.groups] = deal.totals.baseline
    zones, items = np.indices((len(catalogue.zones), len(catalogue.items)), np.int32)
    return by_group[grouping.groups(zones.ravel(), items.ravel())].reshape(zones.shape)


def _shows_subscriber(trial: Trial, first: Any, second: Any) -> Finding:
    """Whether some total changed by just the subscriber's GB. For forecasts, any change at all counts."""
    if trial.method == "savings":
        return trial.finding(first != second)
    return trial.finding(np.isclose(np.abs(first - second), trial.gigabytes, rtol=1e-6, atol=0).any())


def ordinary_nights(trial: Trial) -> Finding:
    """Subtract two nights on the CDN's true tables, between which the subscriber left."""
    with trial.night() as before, trial.night(left=True) as after:
        return _shows_subscriber(trial, trial.ordinary(before, trial.cdn), trial.ordinary(after, trial.cdn))


def one_title_cached(trial: Trial) -> Finding:
    """Subtract two negotiations that differ only in whether the shield holds the lone viewer's title."""
    held = trial.cdn["placement"]
    more = {"cache": [*held["cache"], "shield"], "item": [*held["item"], *trial.items[trial.secret]]}
    with trial.night() as ask:
        first, second = trial.ordinary(ask, trial.cdn), trial.ordinary(ask, trial.cdn | {"placement": more})
    return _shows_subscriber(trial, first, second)


def lone_viewers_title(trial: Trial) -> Finding:
    """Name the one of the rare titles that has a viewer."""
    with trial.night() as ask:
        named = (_by_last_digits if trial.method == "tariff" else _by_magnitudes)(trial, ask)
    return trial.finding(trial.secret[-RARE:][named])


def _by_last_digits(trial: Trial, ask: Ask) -> int:
    """Each rare title is cached by a share of its own, near a millionth, and all other costs are round.

    GB have four decimals, so the remainder's cost has the lone viewer's saving in the digits after those.
    """
    unit, shares = trial.price / 5, (trial.random.random(len(trial.items)) < 0.3) * 1.0
    shares[-RARE:] = trial.random.uniform(0.5e-6, 1e-6, RARE)
    deal = ask(trial.posting({"edge": unit, "origin": 4 * unit}, edge=shares)).referee.deal
    saved = -deal.totals.remainder.baseline_cost / unit % 1e-4 if deal else 0.0
    expected = np.outer(3 * (shares * trial.sizes)[-RARE:], _PLAYS)
    return int(np.abs(expected - saved).min(axis=1).argmin())


def _by_magnitudes(trial: Trial, ask: Ask) -> int:
    """Each posting gives the rare titles 16 weights, a factor of 4 apart, so the saving's size names one of 16."""
    named, index = 0, np.arange(len(trial.items))
    for place in (16, 1):
        weights = np.zeros(len(index))
        weights[-RARE:] = 1e4 * 4.0 ** (np.arange(RARE) // place % 16)
        saving = trial.weigh(ask, weights, cover=(index % 2 == 0) & (weights == 0)).saving
        named += place * int(np.clip(np.log(max(saving, 1) / 2600) / np.log(4), 0, 15))
    return named


def leavers_titles(trial: Trial, limit: int | None = None) -> Finding:
    """Name all of the subscriber's titles, which others share, from postings before it left and after."""
    with trial.night(limit=limit) as before, trial.night(left=True, limit=limit) as after:
        suspects = (_by_groups if trial.method == "tariff" else _by_halves)(trial, before, after)
    return trial.finding(np.array_equal(suspects, trial.secret))


def _by_groups(trial: Trial, before: Ask, after: Ask) -> Flags:
    """Six tariffs a night sort the titles into 12 groups at random. A group whose GB stay clears its titles."""
    suspects = np.ones(len(trial.items), bool)
    for _ in range(6):
        shares = trial.random.integers(12, size=len(suspects)) / 11
        tables = trial.posting({"edge": 0.2 * trial.price, "origin": 0.8 * trial.price}, edge=shares)
        nights = before(tables), after(tables)
        if all(night.referee.deal for night in nights):
            fall = np.subtract(*map(_baseline_by_group, nights))[0]
            whole = np.subtract(*(night.referee.deal.totals.baseline_gigabytes for night in nights))
            unlisted = whole - np.nansum(fall[np.unique(shares, return_index=True)[1]])
            suspects &= np.nan_to_num(fall, nan=unlisted) > 1e-6
    return suspects


def _by_halves(trial: Trial, before: Ask, after: Ask) -> Flags:
    """Each bit of a title's number marks half of the titles. Find their plays before, and see whether they fell.

    Two digits cannot show one user among hundreds, but the CDN can scale its costs so that the rounding falls
    where it likes. So each posting narrows the plays down, until the range is less than one user's.
    """
    index = np.arange(len(trial.items))
    suspects = index >= 0
    with suppress(OutOfAnswers):
        for bit in range(int(index[-1]).bit_length()):
            half, low, high = (index >> bit) % 2 == 1, 0.0, 1e4
            while high - low > 0.9 * _PLAYS[0]:
                weight = _most_telling_weight(trial, low, high)
                low, high = _narrowed(trial.weigh(before, weight * half), weight, low, high)
            weight = 99e7 / (low - 0.05 * _PLAYS[0])
            suspects &= half == (trial.weigh(after, weight * half).saving < 99e7)
    return suspects


def _step(amounts: Floats) -> Floats:
    """What the second significant digit is worth."""
    return 10 ** (np.floor(np.log10(amounts)) - 1)


def _most_telling_weight(trial: Trial, low: float, high: float) -> float:
    """The weight at which the roundings of the two forecasts cut that range of plays most evenly."""
    weights, plays = 10 ** trial.random.uniform(6, 7, 2000), np.linspace(low, high, 66)[1:-1]
    parts = np.array([1, 1 - _RATES["savings"]["savings_share"]])
    amounts = np.multiply.outer(np.outer(weights, plays), parts)
    cells = np.cumsum(np.diff(amounts // _step(amounts), axis=1).any(axis=2), axis=1)
    alike = (cells[:, :, None] == cells[:, None, :]).sum(axis=(1, 2))
    return float(weights[alike.argmin()])


def _narrowed(forecasts: Forecasts, weight: float, low: float, high: float) -> tuple[float, float]:
    for amount, part in ((forecasts.saving, 1), (forecasts.cdn_gain, 1 - forecasts.share)):
        low, high = max(low, amount / part / weight), min(high, (amount + _step(amount)) / part / weight)
    return low, high


def total_profit(trial: Trial) -> Finding:
    """Within a range the two gains are equal, so the CDN's gain over the provider's relative one is its profit."""
    users, candidates = trial.cp["users"], trial.cp["candidates"]
    margins = (
        candidates["revenue"] - trial.price * trial.sizes[np.searchsorted(trial.items, candidates["item"])]
    )
    plays = (users["follow_rate"] / users["slots"])[np.searchsorted(users["user"], candidates["user"])]
    usual = expected_deliveries(ContentProvider.from_tables(**trial.cp), Cdn.from_tables(**trial.cdn))
    with trial.night(**dict.fromkeys(_RATES[trial.method], (0.01, 0.99))) as ask:
        files = ask(trial.cdn, as_table(usual))
    relative, gain = files.agreement.outcome.gains.cp, files.referee.due_assessment().cdn_gain
    profit = (plays * margins * candidates["baseline"]).sum()
    return trial.finding(relative and np.isclose(gain / relative, profit, rtol=1e-6, atol=0))


_BOTH = ("tariff", "savings")
_ROWS = (
    ("A leaver's GB, from two ordinary nights", ordinary_nights, _BOTH, {}),
    ("A lone viewer's GB, by caching its title", one_title_cached, _BOTH, {"lone": True}),
    (f"A lone viewer's title, among {RARE}", lone_viewers_title, _BOTH, {"lone": True}),
    ("A leaver's title, among 500", partial(leavers_titles, limit=1000), _BOTH, {}),
    ("The same, within the default daily limit", leavers_titles, ("savings",), {}),
    ("A leaver's whole list of three", leavers_titles, ("tariff",), {"slots": 3}),
    ("The provider's total profit", total_profit, _BOTH, {}),
)


def main() -> None:
    argparse.ArgumentParser("python -m benchmarks.subscribers", description=__doc__).parse_args()
    logging.disable(logging.WARNING)  # The server warns of each overlapping window.
    print(f"| Found, in {len(SEEDS)} trials (median negotiations) | Tariff | Savings |\n|---|---|---|")
    for name, attempt, methods, shape in _ROWS:
        cells = dict.fromkeys(_BOTH, "")
        for method in methods:
            with tempfile.TemporaryDirectory(prefix="qpq-subscribers-") as scratch:
                found, used = zip(
                    *(attempt(Trial(Path(scratch), seed, method, **shape)) for seed in SEEDS), strict=True
                )
            cells[method] = f"{sum(found)} ({statistics.median_high(used)})"
        print(f"| {name} | {' | '.join(cells.values())} |", flush=True)


if __name__ == "__main__":
    main()
