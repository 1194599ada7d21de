"""Stand in for a provider's viewers and a CDN's nginx, to rehearse docs/first-negotiation.md.

python examples/rehearsal.py before.log --tables tables/cp    # the provider's tables, and a day without a deal
python examples/rehearsal.py during.log --deal night-1/cp     # the viewers follow the agreed lists

Each writes the log that nginx would, for a simulated cache that holds a quarter of the catalogue.
"""

import argparse
import json
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow.csv import write_csv

from qpq_protocol import Policy, QpqError

ZONES, CANDIDATES, SLOTS, FOLLOW_RATE = ("east", "west"), 25, 4, 0.7
Lists = Callable[[str], Sequence[str]]
"""Gives a user's recommendations."""


class Play(NamedTuple):
    user: str
    title: str
    recommended: bool


class Audience:
    """Made-up titles of one to three segments, and viewers. Without a deal, each is shown what earns most."""

    def __init__(
        self,
        rng: np.random.Generator,
        *,
        titles: int,
        users: int,
        plays: int,
        segment_bytes: int,
        price: float,
    ) -> None:
        self.rng, self.plays_a_user, self.segment_bytes, self.price = rng, plays, segment_bytes, price
        self.titles = [f"title-{number:04}" for number in range(titles)]
        self.segments = dict(zip(self.titles, rng.integers(1, 4, titles).tolist(), strict=True))
        self.sizes = {title: count * segment_bytes / 1e9 for title, count in self.segments.items()}
        self.popularity = (zipf := np.arange(1, titles + 1) ** -0.7) / zipf.sum()
        self.zones = {f"user-{number:04}": ZONES[number % len(ZONES)] for number in range(users)}
        # What a play of each candidate earns after the CDN's fee, best first.
        self.profits: dict[str, dict[str, float]] = {}
        for user in self.zones:
            profits = np.sort(rng.uniform(3, 4, CANDIDATES))[::-1] * price * segment_bytes / 1e9
            self.profits[user] = dict(
                zip(rng.permutation(self.draw(CANDIDATES)).tolist(), profits, strict=True)
            )

    def draw(self, count: int) -> list[str]:
        """Distinct titles, by popularity."""
        return [self.titles[at] for at in self.rng.choice(len(self.titles), count, False, self.popularity)]

    def baseline(self, user: str) -> list[str]:
        return list(self.profits[user])[:SLOTS]

    def following(self, policy: Policy) -> Lists:
        return lambda user: policy.sample(user, self.rng)

    def save(self, folder: Path) -> None:
        """Write the provider's tables into a new folder."""
        folder.mkdir(parents=True)
        candidates = [
            {
                "user": user,
                "item": title,
                "revenue": profit + self.price * self.sizes[title],
                "baseline": at < SLOTS,
            }
            for user, profits in self.profits.items()
            for at, (title, profit) in enumerate(profits.items())
        ]
        habits = {"weight": self.plays_a_user, "follow_rate": FOLLOW_RATE, "slots": SLOTS}
        save_rows(folder / "candidates.csv", candidates)
        save_rows(
            folder / "users.csv", [{"user": user, "zone": zone} | habits for user, zone in self.zones.items()]
        )
        save_rows(folder / "items.csv", [{"item": title, "size": size} for title, size in self.sizes.items()])

    def watch(self, lists: Lists) -> Iterator[Play]:
        """One window's plays. Those that follow no recommendation go by popularity."""
        rng, users = self.rng, list(self.zones)
        for other in rng.choice(self.titles, rng.poisson(self.plays_a_user * len(users)), p=self.popularity):
            user, follows = users[rng.integers(len(users))], rng.random() < FOLLOW_RATE
            yield Play(user, lists(user)[rng.integers(SLOTS)] if follows else str(other), follows)

    def urls(self, title: str) -> list[str]:
        return [f"/titles/{title}/{number}.ts" for number in range(self.segments[title])]


def save_rows(path: Path, rows: list[dict[str, object]]) -> None:
    write_csv(pa.Table.from_pylist(rows), path)


def log_lines(audience: Audience, lists: Lists, start: datetime, end: datetime) -> Iterator[str]:
    """The log of a window, after one without a deal that has filled the cache."""
    filling, logged = (
        [url for play in audience.watch(each) for url in audience.urls(play.title)]
        for each in (audience.baseline, lists)
    )
    cache, room = OrderedDict[str, str](), sum(audience.segments.values()) // 4
    for number, url in enumerate(filling + logged, -len(filling)):
        status, cache[url] = cache.pop(url, "MISS"), "HIT"
        if len(cache) > room:
            cache.popitem(last=False)
        if number >= 0:
            time = f"{start + (end - start) * number / len(logged):%d/%b/%Y:%T %z}"
            yield f'192.0.2.1 - - [{time}] "GET {url} HTTP/1.1" 200 {audience.segment_bytes} "-" "player" {status}\n'


def rehearse(log: Path, tables: Path | None, deal: Path | None) -> None:
    shape = {"titles": 1000, "users": 2000, "plays": 10, "segment_bytes": 500_000_000}
    audience = Audience(np.random.default_rng(0), **shape, price=0.01)
    if deal:
        result = json.loads((deal / "result.json").read_text())
        if result["status"] != "agreed":
            sys.exit(f"{deal} holds no deal.")
        start, end = (datetime.fromisoformat(result[name]) for name in ("valid_from", "valid_until"))
        lists = audience.following(Policy.load(deal))
    else:
        end = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        start, lists = end - timedelta(days=1), audience.baseline
    if tables:
        audience.save(tables)
    log.write_text("".join(log_lines(audience, lists, start, end)))
    print(f"Wrote {log}, from {start:%F %T} to {end:%F %T} UTC.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("log", type=Path, help="a new file")
    parser.add_argument("--tables", type=Path, help="a new folder for the provider's tables")
    parser.add_argument("--deal", type=Path, help="the provider's output folder")
    args = parser.parse_args()
    if args.log.exists():
        parser.error(f"{args.log} already exists")
    try:
        rehearse(args.log, args.tables, args.deal)
    except (QpqError, OSError) as error:
        sys.exit(str(error))
