"""The whole loop on a real cache: meter a window, negotiate a tariff, serve the policy, and settle from the log.

python examples/pilot.py [--out run/pilot]

It needs nginx and DuckDB. All traffic stays on loopback, and is about 9,000 requests.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow.csv import write_csv
from recipes.query import query

from qpq_protocol import Cdn, ContentProvider, Identity, Outcome, Peer, Policy, QpqError, Terms, settle

ZONES, TITLES, CACHED, USERS, CANDIDATES, SLOTS = ("east", "west"), 300, 60, 200, 25, 4
PLAYS_A_USER, FOLLOW_RATE = 10, 0.7
# A segment of 10 kB stands for 1 GB, so the price and the costs per GB are 100,000 times today's.
SEGMENT_BYTES, PRICE, HIT_COST, MISS_COST, DISCOUNT = 10_000, 1000.0, 100.0, 700.0, 0.2


class Market:
    """Made-up titles and viewers, and each side's tables in `folder`."""

    def __init__(self, folder: Path, rng: np.random.Generator) -> None:
        self.titles = [f"title-{number:03}" for number in range(TITLES)]
        self.segments = dict(zip(self.titles, rng.integers(1, 4, TITLES).tolist(), strict=True))
        self.popularity = (zipf := np.arange(1, TITLES + 1) ** -0.5) / zipf.sum()
        self.zones = {f"user-{number:03}": ZONES[number % len(ZONES)] for number in range(USERS)}
        self.placed = [(zone, title) for zone in ZONES for title in self.draw(rng, CACHED)]
        sizes = {title: count * SEGMENT_BYTES / 1e9 for title, count in self.segments.items()}
        candidates = []
        for user in self.zones:  # The baseline is each user's most profitable titles.
            margins = np.sort(rng.uniform(0.03, 0.04, CANDIDATES))[::-1]
            for rank, title in enumerate(self.draw(rng, CANDIDATES)):
                revenue = PRICE * sizes[title] + margins[rank]
                candidates.append({"user": user, "item": title, "revenue": revenue, "baseline": rank < SLOTS})
        tables: dict[str, list[dict[str, Any]]] = {
            "cp/candidates": candidates,
            "cp/users": [
                {
                    "user": user,
                    "zone": zone,
                    "weight": PLAYS_A_USER,
                    "follow_rate": FOLLOW_RATE,
                    "slots": SLOTS,
                }
                for user, zone in self.zones.items()
            ],
            "cp/items": [{"item": title, "size": size} for title, size in sizes.items()],
            "cdn/links": [
                {"zone": zone, "cache": cache, "cost": cost}
                for zone in ZONES
                for cache, cost in ((zone, HIT_COST), ("origin", MISS_COST))
            ],
            "cdn/placement": [{"cache": zone, "item": title} for zone, title in self.placed],
        }
        for name, rows in tables.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_csv(pa.Table.from_pylist(rows), folder / f"{name}.csv")
        self.provider, self.cdn = ContentProvider.load(folder / "cp"), Cdn.load(folder / "cdn")
        self.baseline = Policy.baseline(self.provider)

    def draw(self, rng: np.random.Generator, count: int) -> list[str]:
        """Distinct titles, by popularity."""
        return [self.titles[at] for at in rng.choice(TITLES, count, replace=False, p=self.popularity)]


@contextmanager
def edge(program: str, market: Market, folder: Path) -> Iterator[int]:
    """Run nginx as an origin and a caching edge, and yield the edge's port."""
    for title, count in market.segments.items():
        (home := folder / "origin/titles" / title).mkdir(parents=True)
        for segment in range(count):
            (home / f"{segment}.ts").write_bytes(bytes(SEGMENT_BYTES))
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        origin_port, edge_port = (probe.getsockname()[1] for probe in probes)
    placed = " ".join(f"{zone}/{title} 0;" for zone, title in market.placed)
    config = Path(__file__).with_suffix(".conf").read_text()
    for name, value in (("origin_port", origin_port), ("edge_port", edge_port), ("placed", placed)):
        config = config.replace(f"@{name}", str(value))
    (folder / "nginx.conf").write_text(config)
    command = [program, "-p", str(folder.resolve()), "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command, env={"TZ": "UTC"}) as nginx:
        try:
            deadline = time.monotonic() + 30
            while not (folder / "nginx.pid").exists():  # It is written once both ports are nginx's own.
                if nginx.poll() is not None or time.monotonic() > deadline:
                    sys.exit("nginx did not start.")
                time.sleep(0.02)
            yield edge_port
        finally:
            nginx.kill()


def fetch(port: int, market: Market, zone: str, plays: list[tuple[str, str]]) -> None:
    """Every segment of some plays, each a title and its marks, pipelined on one connection."""
    urls = [
        f"/titles/{title}/{n}.ts?{marks}" for title, marks in plays for n in range(market.segments[title])
    ]
    if not urls:
        return
    heads = (f"GET {url} HTTP/1.1\r\nHost: {zone}\r\n" for url in urls)
    with socket.create_connection(("127.0.0.1", port), timeout=30) as link, link.makefile("rb") as answers:
        link.sendall(("\r\n".join(heads) + "Connection: close\r\n\r\n").encode())
        if answers.read().count(b"HTTP/1.1 200 OK\r\n") != len(urls):  # A segment holds only zeros.
            sys.exit("nginx did not deliver every segment.")


def watch(
    port: int, market: Market, policy: Policy, start: datetime, rng: np.random.Generator
) -> list[datetime]:
    """One window of viewing, with lists drawn from the policy. Returns its start and its end."""
    for user, zone in market.zones.items():
        plays, baseline = [], market.baseline[user]
        for _ in range(rng.poisson(PLAYS_A_USER)):
            marks = f"play={rng.integers(2**63):x}"
            if rng.random() < FOLLOW_RATE:
                title = policy.sample(user, rng)[rng.integers(SLOTS)]
                marks += "&rec=old" if title in baseline else "&rec=new"
            else:
                (title,) = market.draw(rng, 1)
            plays.append((title, marks))
        fetch(port, market, zone, plays)
    return [start, next_second()]


def next_second() -> datetime:
    """Wait for a new second, since that is all that the log's times tell apart."""
    second = int(time.time() + 0.05) + 1
    time.sleep(second + 0.05 - time.time())
    return datetime.fromtimestamp(second, UTC)


def hit_rate(log: Path, start: datetime, end: datetime) -> float:
    """The share of the segments that nginx says it served from its cache."""
    seconds = (start + timedelta(seconds=n) for n in range((end - start).seconds))
    stamps = {f"[{second:%d/%b/%Y:%T}" for second in seconds}
    lines = (line.split() for line in log.read_text().splitlines())
    return float(np.mean([words[-1] == "HIT" for words in lines if words[3] in stamps]))


def negotiate(market: Market, out: Path, trust: dict[str, Path]) -> Outcome:
    """Both sides run here. The CDN checks the declared baseline against its meters. Returns the provider's view."""
    identities = {role: Identity.generate(role) for role in trust}
    for role, identity in identities.items():
        identity.save(trust[role].parent)

    def peer(party: ContentProvider | Cdn, role: str, other: str, **own: Any) -> Peer:
        options = {"identity": identities[role], "trust": trust[other], "out": out / "deal" / role, **own}
        return Peer(party, Terms(PRICE, DISCOUNT), method="tariff", **options)

    cdn = peer(market.cdn, "cdn", "cp", exact_costs=True, observed=out / "before.csv")
    with ThreadPoolExecutor(1) as pool, cdn.listen("127.0.0.1:0") as listener:
        theirs = pool.submit(listener.accept, timeout=60)
        outcome = peer(market.provider, "cp", "cdn").negotiate(listener.address)
        theirs.result()
    return outcome


def pilot(program: str, out: Path, rng: np.random.Generator) -> bool:
    """Whether the rebate and the CDN's gain came out as forecast, within chance."""
    market, log = Market(out / "market", rng), out / "nginx/access.log"
    trust = {role: out / "certs" / role / "cert.pem" for role in ("cp", "cdn")}
    with edge(program, market, log.parent) as port:
        for zone, title in market.placed:  # Fill the caches.
            fetch(port, market, zone, [(title, "")])
        before = watch(port, market, market.baseline, next_second(), rng)
        query("nginx", "observed", out=out / "before.csv", logs=log, start=before[0], end=before[1])
        outcome = negotiate(market, out, trust)
        if not (outcome.agreed and outcome.policy):
            sys.exit(f"No deal: {outcome.reason}.")
        during = watch(port, market, outcome.policy, before[1], rng)
    query("nginx", "observed", out=out / "during.csv", logs=log, start=during[0], end=during[1])
    query(
        "nginx", "traffic", out=(traffic := out / "traffic.csv"), logs=log
    )  # `settle` keeps the window's rows.
    ours = settle(out / "deal/cp", traffic, trust=trust)
    meters: dict[str, Any] = {"observed": out / "before.csv", "observed_during": out / "during.csv"}
    theirs = settle(out / "deal/cdn", traffic, trust=trust, cdn=market.cdn, **meters)
    gain = theirs.realised
    assert gain and gain.expected_gain is not None

    print(
        f"Hit rate: {hit_rate(log, *before):.1%} before the deal, and {hit_rate(log, *during):.1%} under it."
    )
    print(f"{'':<22}{'measured':>10}{'standard error':>16}{'forecast':>10}")
    rows = {
        "Rebate, by provider": (ours.rebate, ours.rebate_error, ours.expected_rebate),
        "Rebate, by CDN": (theirs.rebate, theirs.rebate_error, theirs.expected_rebate),
        "CDN's realised gain": (gain.gain, gain.error, gain.expected_gain),
    }
    for label, (measured, error, forecast) in rows.items():
        print(f"{label:<22}{measured:>10.3f}{error:>16.3f}{forecast:>10.3f}")
    return all(abs(measured - forecast) <= 3 * error for measured, error, forecast in rows.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("run/pilot"), help="a new folder")
    parser.add_argument("--seed", type=int, default=0, help="of the market and the viewers")
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} already exists")
    if not (program := shutil.which("nginx", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))):
        parser.error("nginx is missing. On Debian: apt-get install nginx-light")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))  # So that nginx is stopped too.
    try:
        as_forecast = pilot(program, args.out, np.random.default_rng(args.seed))
    except (QpqError, OSError) as error:
        sys.exit(str(error))
    if not as_forecast:
        sys.exit("A figure is more than three standard errors from its forecast.")
    print(
        f"All are within three standard errors of their forecasts. The tables and the log are in {args.out}."
    )


if __name__ == "__main__":
    main()
