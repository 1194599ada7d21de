"""The whole loop on a cache that evicts: from nginx's log to a deal on the saving, and from its next logs to invoices.

python examples/pilot.py [--out run/pilot]

It needs nginx and DuckDB. All traffic stays on loopback, and is about 50,000 requests.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyarrow.csv import read_csv
from recipes.query import query
from rehearsal import SLOTS, ZONES, Audience, Lists, Play, save_rows

from qpq_protocol import Cdn, ContentProvider, Identity, Outcome, Peer, QpqError, Terms, fit_placement, settle

# A segment of 10 kB stands for 1 GB, so the price and the costs per GB are 100,000 times today's.
SEGMENT_BYTES, PRICE, HIT_COST, MISS_COST, SHARE = 10_000, 1000.0, 100.0, 700.0, 0.6
CONFIG = Path(__file__).with_suffix(".conf").read_text()
PIPELINED = 200


class Window(NamedTuple):
    """Some viewing, and what the log says of it."""

    plays: list[Play]
    deliveries: Path

    def hit_ratio(self, zone: str | None = None) -> float:
        rows = [row for row in read_csv(self.deliveries).to_pylist() if zone in (None, row["zone"])]
        return float(
            np.average([row["cache"] == "hit" for row in rows], weights=[row["gigabytes"] for row in rows])
        )


@contextmanager
def edge(program: str, config: str, audience: Audience, folder: Path) -> Iterator[int]:
    """Run nginx as an origin and a caching edge, and yield the edge's port."""
    for title in audience.titles:
        (folder / "origin/titles" / title).mkdir(parents=True)
        for url in audience.urls(title):
            (folder / f"origin{url}").write_bytes(bytes(SEGMENT_BYTES))
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        origin_port, edge_port = (probe.getsockname()[1] for probe in probes)
    config = config.replace("@origin_port", str(origin_port)).replace("@edge_port", str(edge_port))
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


def fetch(port: int, requests: Iterable[tuple[str, str]]) -> tuple[datetime, datetime]:
    """Get each zone's URL from the edge. Returns a start and an end, between which the log has just these."""
    heads = [f"GET {url} HTTP/1.1\r\nHost: {zone}\r\n" for zone, url in requests]
    start = datetime.now(UTC).replace(microsecond=0)
    for batch in (heads[at : at + PIPELINED] for at in range(0, len(heads), PIPELINED)):
        with (
            socket.create_connection(("127.0.0.1", port), timeout=30) as link,
            link.makefile("rb") as answers,
        ):
            link.sendall(("\r\n".join(batch) + "Connection: close\r\n\r\n").encode())
            if answers.read().count(b"HTTP/1.1 200 OK\r\n") != len(batch):  # A segment holds only zeros.
                sys.exit("nginx did not deliver every segment.")
    second = int(time.time() + 0.05) + 1  # The log's times tell only seconds apart, so wait for a new one.
    time.sleep(second + 0.05 - time.time())
    return start, datetime.fromtimestamp(second, UTC)


def watch(port: int, audience: Audience, lists: Lists, out: Path, name: str) -> Window:
    """Let the viewers follow the lists for a window, and make its deliveries from nginx's log."""
    plays, table = list(audience.watch(lists)), out / f"{name}.csv"
    start, end = fetch(port, ((audience.zones[p.user], url) for p in plays for url in audience.urls(p.title)))
    query("nginx", "deliveries", out=table, logs=out / "nginx/access.log", start=start, end=end)
    return Window(plays, table)


def save_links(folder: Path) -> None:
    """All that the CDN knows beside its log: what a hit costs, and what a miss does."""
    folder.mkdir(parents=True)
    costs = [
        (zone, cache, cost) for zone in ZONES for cache, cost in ((zone, HIT_COST), ("origin", MISS_COST))
    ]
    save_rows(
        folder / "links.csv", [{"zone": zone, "cache": cache, "cost": cost} for zone, cache, cost in costs]
    )


def trust_in(out: Path) -> dict[str, Path]:
    return {role: out / "certs" / role / "cert.pem" for role in ("cp", "cdn")}


def negotiate(out: Path, terms: Terms, method: str) -> tuple[Outcome, Outcome]:
    """Both sides run here, each on its own folder. Returns the provider's view of the deal, and the CDN's."""
    trust = trust_in(out)
    identities = {role: Identity.generate(role) for role in trust}
    for role, identity in identities.items():
        identity.save(trust[role].parent)

    def peer(party: ContentProvider | Cdn, role: str, other: str, **own: Any) -> Peer:
        options = {"identity": identities[role], "trust": trust[other], "out": out / "deal" / role, **own}
        return Peer(party, terms, method=method, **options)

    cdn = peer(Cdn.load(out / "market/cdn"), "cdn", "cp", exact_costs=True, observed=out / "before.csv")
    with ThreadPoolExecutor(1) as pool, cdn.listen("127.0.0.1:0") as listener:
        theirs = pool.submit(listener.accept, timeout=60)
        outcome = peer(ContentProvider.load(out / "market/cp"), "cp", "cdn").negotiate(listener.address)
    if not outcome.agreed:
        sys.exit(f"No deal: {outcome.reason}.")
    return outcome, theirs.result()


def selfish_lists(audience: Audience, placement: dict[str, list[Any]], before: Window) -> Lists:
    """What earns the provider most, rebate included, by the placement and the references that the CDN posted."""
    shares = {(cache, title): share for cache, title, share in zip(*placement.values(), strict=True)}
    usual = {zone: before.hit_ratio(zone) for zone in ZONES}

    def best(user: str, zone: str) -> list[str]:
        def earns(title: str) -> float:
            saving = (
                audience.sizes[title] * (shares.get((zone, title), 0) - usual[zone]) * (MISS_COST - HIT_COST)
            )
            return audience.profits[user][title] + SHARE * saving

        return sorted(audience.profits[user], key=earns)[-SLOTS:]

    return {user: best(user, zone) for user, zone in audience.zones.items()}.__getitem__


def lost_profit(audience: Audience, window: Window) -> float:
    """How much less the recommended plays earned the provider than plays from its baseline would have."""
    profits = audience.profits
    usual = {user: np.mean([profits[user][title] for title in audience.baseline(user)]) for user in profits}
    return sum(usual[play.user] - profits[play.user][play.title] for play in window.plays if play.recommended)


def pilot(program: str, out: Path, rng: np.random.Generator) -> None:
    audience = Audience(rng, titles=800, users=500, plays=10, segment_bytes=SEGMENT_BYTES, price=PRICE)
    audience.save(out / "market/cp")
    save_links(tables := out / "market/cdn")
    with edge(program, CONFIG, audience, out / "nginx") as port:
        watch(port, audience, audience.baseline, out, "filling")
        before = watch(port, audience, audience.baseline, out, "before")
        fitted = fit_placement(
            tables, before.deliveries, out / "market/cp/items.csv", out=tables / "placement.csv"
        )
        outcome, at_cdn = negotiate(out, Terms(PRICE, savings_share=SHARE), "savings")
        assert outcome.policy
        conduct = {
            "agreed": audience.following(outcome.policy),
            "selfish": selfish_lists(audience, fitted.table, before),
            "baseline": audience.baseline,
        }
        windows = {name: watch(port, audience, lists, out, name) for name, lists in conduct.items()}

    misfit = max(cache.misfit or 0.0 for cache in fitted.caches)
    print(f"Without a deal the hit ratio is {before.hit_ratio():.1%}. The model's misfit is {misfit:.1%}.")
    print(f"{'Lists served':<14}{'hit ratio':>10}{'saving':>9}{'rebate':>9}{'provider':>10}{'CDN':>8}")
    row = "{:<14}{:>10}{:>9.2f}{:>9.2f}{:>+10.2f}{:>+8.2f}".format
    saving, rebate = outcome.details["forecast_saving"], outcome.details["forecast_rebate"]
    print(row("(forecast)", "", saving, rebate, outcome.money.cp, at_cdn.money.cdn))
    for name, window in windows.items():  # Each is settled as if it were the agreement's whole window.
        ours = settle(out / "deal/cp", window.deliveries, trust=trust_in(out))
        meters: dict[str, Any] = {"cdn": Cdn.load(tables), "observed": before.deliveries}
        theirs = settle(out / "deal/cdn", window.deliveries, trust=trust_in(out), **meters)
        if ours.rebate != theirs.rebate:
            sys.exit(f"The provider claims {ours.rebate}, and the CDN finds {theirs.rebate}.")
        assert theirs.realised
        gains = ours.rebate - lost_profit(audience, window), theirs.realised.gain
        print(row(name, f"{window.hit_ratio():.1%}", ours.saving, ours.rebate, *gains))
    print(f"Both sides found the same rebates. The tables and the log are in {out}.")


def find_nginx() -> str | None:
    return shutil.which("nginx", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("run/pilot"), help="a new folder")
    parser.add_argument("--seed", type=int, default=0, help="of the market and the viewers")
    args = parser.parse_args()
    if args.out.exists():
        parser.error(f"{args.out} already exists")
    if not (program := find_nginx()):
        parser.error("nginx is missing. On Debian: apt-get install nginx-light")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped."))  # So that nginx is stopped too.
    try:
        pilot(program, args.out, np.random.default_rng(args.seed))
    except (QpqError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
