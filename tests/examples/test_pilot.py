"""The pilot, and the paper's discount, on a real nginx."""

import importlib
import os
import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from qpq_protocol import Cdn, Terms, settle
from tests.deals import csv_rows
from tests.peers import Process

EXAMPLES = Path(__file__).parents[2] / "examples"
HAS_NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
pytestmark = pytest.mark.skipif(
    not HAS_NGINX and not os.environ.get("QPQ_REQUIRE_NGINX"), reason="needs nginx"
)


def test_both_sides_gain_on_a_cache_that_evicts_and_a_broken_deal_costs_the_cdn_nothing(tmp_path):
    with Process("--out", out := tmp_path / "pilot", program=[EXAMPLES / "pilot.py"]) as pilot:
        try:
            assert pilot.finish().status == 0, pilot.stdout + pilot.stderr
        finally:
            pilot.popen.terminate()  # Unlike a kill, this lets it stop nginx.
            pilot.popen.wait(30)
    rows = re.findall(r"(?m)^\(?(\w+)\)? +(?:[\d.]+%)?((?: +[-+]?\d+\.\d\d){4})$", pilot.stdout)
    saving, rebate, provider, cdn = (
        {name: float(figures.split()[column]) for name, figures in rows} for column in range(4)
    )
    assert 0.85 < saving["agreed"] / saving["forecast"] < 1.35
    assert provider["agreed"] > 0.5 * provider["forecast"] > 0
    assert cdn["agreed"] > cdn["selfish"] > 0 and provider["selfish"] > provider["agreed"]
    assert rebate["baseline"] < 0.1 * rebate["agreed"] and abs(cdn["baseline"]) < 0.1 * cdn["agreed"]

    # The viewers marked no URL, and segments that nginx had held were missed again.
    lines = [line.split() for line in (out / "nginx/access.log").read_text().splitlines()]
    assert not any("?" in words[6] for words in lines)
    misses = Counter((words[-2], words[6]) for words in lines if words[-1] == "MISS")
    assert misses.total() > 3 * len(misses)

    # The saving, worked out again from the log's lines. A miss costs 0.006 more than a hit.
    counts = [
        round(sum(float(row["gigabytes"]) for row in csv_rows(out / f"{name}.csv")) / 1e-5)
        for name in ("filling", "before", "agreed")
    ]
    _, before, agreed, _ = np.split(np.array([words[-2:] for words in lines]), np.cumsum(counts))
    hits = [
        [window[window[:, 0] == zone, 1] == "HIT" for window in (before, agreed)] for zone in ("east", "west")
    ]
    expected = 0.006 * sum(now.sum() - then.mean() * len(now) for then, now in hits)
    assert (saving["agreed"], rebate["agreed"]) == pytest.approx((expected, 0.6 * expected), abs=0.006)

    addresses = re.findall(r"listen (.*):(\d+);", (out / "nginx/nginx.conf").read_text())
    assert [host for host, _ in addresses] == ["127.0.0.1"] * 2
    with pytest.raises(ProcessLookupError):
        os.kill(int((out / "nginx/nginx.pid").read_text()), 0)


def filled_by_plan(config, placed):
    """The pilot's nginx, with room to spare, and caching only the placed titles."""
    maps = "map $uri $title { ~^/titles/([^/]+)/ $1; } map $host/$title $not_placed { default 1; %s }"
    config = config.replace(
        "http {", "http { " + maps % " ".join(f"{zone}/{title} 0;" for zone, title in placed)
    )
    # The key has no marks, or no two plays would share a segment.
    rules = "proxy_cache $host; proxy_cache_key $uri; proxy_no_cache $not_placed;"
    return config.replace(":64k;", ":1m;").replace("proxy_cache $host;", rules)


def test_a_discounts_rebate_and_realised_gain_agree_with_the_forecast_on_a_planned_cache(
    tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(EXAMPLES)
    pilot, log, rng = (
        importlib.import_module("pilot"),
        tmp_path / "nginx/access.log",
        np.random.default_rng(0),
    )
    shape = {"titles": 300, "users": 200, "plays": 10, "segment_bytes": pilot.SEGMENT_BYTES}
    audience = pilot.Audience(rng, **shape, price=pilot.PRICE)
    audience.save(tmp_path / "market/cp")
    pilot.save_links(tables := tmp_path / "market/cdn")
    placed = [(zone, title) for zone in pilot.ZONES for title in audience.draw(60)]
    pilot.save_rows(tables / "placement.csv", [{"cache": zone, "item": title} for zone, title in placed])

    def marked(lists):
        for number, (user, title, recommended) in enumerate(audience.watch(lists)):
            marks = f"play={rng.integers(2**63):x}-{number}"
            marks += recommended * ("&rec=old" if title in audience.baseline(user) else "&rec=new")
            yield from ((audience.zones[user], f"{url}?{marks}") for url in audience.urls(title))

    def meter(name, lists):
        """Returns nginx's own hit ratio."""
        skipped = len(log.read_text().splitlines())
        start, end = pilot.fetch(port, marked(lists))
        pilot.query("nginx", "observed", out=tmp_path / f"{name}.csv", logs=log, start=start, end=end)
        return np.mean([line.endswith(" HIT") for line in log.read_text().splitlines()[skipped:]])

    with pilot.edge(pilot.find_nginx(), filled_by_plan(pilot.CONFIG, placed), audience, log.parent) as port:
        pilot.fetch(port, ((zone, url) for zone, title in placed for url in audience.urls(title)))
        rates = {"before": meter("before", audience.baseline)}
        outcome, _ = pilot.negotiate(tmp_path, Terms(pilot.PRICE, 0.2), "tariff")
        rates["during"] = meter("during", audience.following(outcome.policy))
    pilot.query("nginx", "traffic", out=(traffic := tmp_path / "traffic.csv"), logs=log)
    meters = {"observed": tmp_path / "before.csv", "observed_during": tmp_path / "during.csv"}
    ours = settle(tmp_path / "deal/cp", traffic, trust=(trust := pilot.trust_in(tmp_path)))
    theirs = settle(tmp_path / "deal/cdn", traffic, trust=trust, cdn=Cdn.load(tables), **meters)

    rebates = [(each.rebate, each.rebate_error, each.expected_rebate) for each in (ours, theirs)]
    assert rebates[0] == pytest.approx(rebates[1])
    gain = theirs.realised
    for measured, error, forecast in (*rebates, (gain.gain, gain.error, gain.expected_gain)):
        assert abs(measured - forecast) <= 3 * error < 0.4 * forecast

    # nginx's own count of hits bears out the placement, by which the gain was costed.
    for name, rate in rates.items():
        metered = {
            (row["zone"], row["item"]): float(row["gigabytes"]) for row in csv_rows(tmp_path / f"{name}.csv")
        }
        assert sum(metered.get(pair, 0) for pair in placed) / sum(metered.values()) == pytest.approx(
            rate, abs=1e-3
        )
    assert rates["during"] > rates["before"] + 0.2
