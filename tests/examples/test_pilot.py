"""The pilot, on a real nginx."""

import os
import re
import shutil
from pathlib import Path

import pytest

from tests.deals import csv_rows
from tests.peers import Process

PILOT = Path(__file__).parents[2] / "examples/pilot.py"
HAS_NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")


@pytest.mark.skipif(not HAS_NGINX and not os.environ.get("QPQ_REQUIRE_NGINX"), reason="needs nginx")
def test_the_pilots_rebate_and_realised_gain_agree_with_the_forecast(tmp_path):
    with Process("--out", out := tmp_path / "pilot", program=[PILOT]) as pilot:
        try:
            assert pilot.finish().status == 0, pilot.stdout + pilot.stderr
        finally:
            pilot.popen.terminate()  # Unlike a kill, this lets it stop nginx.
            pilot.popen.wait(30)
    rows = [list(map(float, row.split())) for row in re.findall(r"(?m)(?: +\d+\.\d{3}){3}$", pilot.stdout)]
    assert len(rows) == 3 and rows[0] == rows[1]
    for measured, error, forecast in rows:
        assert abs(measured - forecast) <= 3 * error < 0.4 * forecast

    # nginx's own count of hits bears out the placement, by which the gain was costed.
    rates = [float(rate) / 100 for rate in re.findall(r"([\d.]+)%", pilot.stdout)]
    placed = {(row["cache"], row["item"]) for row in csv_rows(out / "market/cdn/placement.csv")}
    for name, rate in zip(("before", "during"), rates, strict=True):
        metered = {
            (row["zone"], row["item"]): float(row["gigabytes"]) for row in csv_rows(out / f"{name}.csv")
        }
        assert sum(metered.get(pair, 0) for pair in placed) / sum(metered.values()) == pytest.approx(
            rate, abs=1e-3
        )
    assert rates[1] > rates[0] + 0.2

    addresses = re.findall(r"listen (.*):(\d+);", (out / "nginx/nginx.conf").read_text())
    assert [host for host, _ in addresses] == ["127.0.0.1"] * 2
    with pytest.raises(ProcessLookupError):
        os.kill(int((out / "nginx/nginx.pid").read_text()), 0)
