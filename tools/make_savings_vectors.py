"""Write the savings method's test vectors: python -m tools.make_savings_vectors"""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpq_protocol.conformance.market import PRICE, THRONG, SampleMarket, flatten
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.posting import Posting, meter
from qpq_protocol.market.savings.rule import rebate
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.methods.savings.bargainer import SavingsProvider
from qpq_protocol.protocol.methods.savings.blocks import decode_posting, encode_posting, size_of
from qpq_protocol.protocol.methods.savings.rounded import rounded_down, value_of
from tools.make_vectors import FOLDER, negotiate, render, transcript

AMOUNTS = (
    *(0.0, 1.0, 0.29, math.nextafter(0.29, 0), 0.57, 0.1 + 0.7, 1999.0, 99.99, 100.0, 3.3e-7),
    *(-1.01, -0.29, -99.0, -99.5, 1e-19, 9.9e-20, -1e-30, 9.9e20, 1e300, -1e300),
)
_DELIVERY = "zone item cache gigabytes"


def table(header: str, *rows: tuple[Any, ...]) -> dict[str, list[Any]]:
    return dict(zip(header.split(), map(list, zip(*rows, strict=True)), strict=True))


POSTINGS: dict[str, dict[str, Any]] = {
    "one route for all zones": {
        "catalogue": {"items": ["a", "b", "c"], "sizes": [2.0, 1.5, 0.5], "zones": ["east", "west"]},
        "links": table("zone cache cost", ("*", "edge", 0.01), ("*", "origin", 0.05)),
        "placement": table("cache item share", ("edge", "a", 1.0), ("edge", "c", 1.0)),
        "observed": table("item cache gigabytes", ("a", "HIT", 30.0), ("b", "MISS", 70.0)),
    },
    "tiers, a dear cache, the zone * and an unmetered zone": {
        "catalogue": {
            "items": ["a", "b", "c", "d", "e"],
            "sizes": [1.5, 0.7, 2.2, 0.1, 3.0],
            "zones": ["*", "east", "island", "west"],
        },
        "links": table(
            "zone cache cost",
            *(("east", "near", 0.004), ("east", "hub", 0.02), ("east", "origin", 0.06)),
            *(("west", "hub", 0.015), ("west", "near", 0.07), ("west", "origin", 0.05)),
            *(("*", "origin", 0.08), ("mars", "far", 0.01), ("mars", "origin", 0.09)),
        ),
        "placement": table(
            "cache item share",
            *(("near", "b", 1.0), ("near", "e", 0.25), ("near", "not offered", 1.0), ("far", "a", 1.0)),
            *(("hub", "a", 1.0), ("hub", "c", 0.0), ("hub", "d", 1.0), ("hub", "e", 0.5)),
        ),
        "observed": table(
            _DELIVERY,
            *(("east", "b", "near", 41.3), ("east", "a", "hub", 17.9), ("east", "c", "origin", 88.1)),
            *(("east", "trailer", "hit", 5.0), ("west", "e", "near", 3.3), ("west", "e", "miss", 60.7)),
            *(("west", "a", "far", 1.0), ("mars", "trailer", "origin", 9.0)),
        ),
    },
    "a cache that is called hit": {
        "catalogue": {"items": ["a", "b"], "sizes": [1.0, 1.0], "zones": ["*"]},
        "links": table("zone cache cost", ("*", "edge", 0.01), ("*", "hit", 0.03), ("*", "origin", 0.05)),
        "placement": table("cache item share", ("hit", "b", 1.0)),
        "observed": table(_DELIVERY, ("*", "a", "origin", 10.0), ("*", "b", "hit", 10.0)),
    },
    "items too small to divide by": {
        "catalogue": {"items": ["a", "b", "c"], "sizes": [0.0, 1e-320, 1.0], "zones": ["*"]},
        "links": table("zone cache cost", ("*", "edge", 0.01), ("*", "origin", 0.05)),
        "placement": table("cache item share", ("edge", "a", 1.0)),
        "observed": table(
            _DELIVERY, ("*", "a", "hit", 1.0), ("*", "b", "miss", 1.0), ("*", "c", "miss", 8.0)
        ),
    },
}
_ONE_ROUTE, _TIERS, _CALLED_HIT, _TOO_SMALL = POSTINGS
SETTLEMENTS = {
    "a share of the saving": (
        _ONE_ROUTE,
        table(_DELIVERY, ("east", "a", "edge", 60.0), ("west", "b", "origin", 80.0)),
    ),
    "no zones": (_ONE_ROUTE, table("item cache gigabytes", ("a", "Hit", 60.0), ("b", "ORIGIN", 80.0))),
    "the floor": (_ONE_ROUTE, table(_DELIVERY, ("east", "b", "miss", 100.0))),
    "the cap": (_ONE_ROUTE, table(_DELIVERY, ("east", "a", "hit", 30.0), ("west", "c", "hit", 6.0))),
    "a saving, and no gain": (_ONE_ROUTE, table(_DELIVERY, ("west", "c", "hit", 40.0))),
    "rows that do not count": (
        _TIERS,
        table(
            _DELIVERY,
            *(("east", "e", "near", 70.1), ("east", "e", "near", 0.3), ("east", "trailer", "hit", 4.4)),
            *(("west", "a", "hit", 33.3), ("west", "e", "near", 1.7), ("mars", "c", "miss", 6.1)),
            *(("island", "a", "origin", 50.0), ("east", "a", "far", 9.0), ("east", "a", "NEAR", 9.0)),
            ("*", "a", "hit", 2.0),
        ),
    ),
    "sums that must be exact": (
        _TIERS,
        table(
            _DELIVERY,
            *(
                ("east", "ce"[n % 2], ("hub", "near", "origin")[n % 3], 0.1 * n if n else 1e9)
                for n in range(21)
            ),
        ),
    ),
    "no usable size": (_TOO_SMALL, table(_DELIVERY, ("*", "a", "hit", 9.0), ("*", "b", "miss", 1.0))),
    "a name before a word": (
        _CALLED_HIT,
        table(_DELIVERY, ("east", "b", "hit", 10.0), ("west", "b", "HIT", 1.0)),
    ),
}
_SETUP = replace(Setup(Role.CP, mediator=Role.MEDIATOR).under("savings"), users=THRONG)
RUNS = {
    "a fixed share": _SETUP,
    "a range of shares, and unequal power": replace(
        _SETUP, terms=Terms(PRICE, savings_share=(0.1, 0.95), cp_power=0.3)
    ),
    "too few users": replace(_SETUP, min_users=THRONG),
}


def rounding(amount: float) -> dict[str, Any]:
    rounded = rounded_down(amount)
    return {
        "number": amount,
        "digits": rounded.digits,
        "exponent": rounded.exponent,
        "value": value_of(rounded),
    }


def posted(name: str) -> tuple[bytes, int, Posting]:
    """A posting's bytes, its size, and what a receiver makes of them."""
    given = POSTINGS[name]
    items, sizes, zones = given["catalogue"].values()
    catalogue = Catalogue(tuple(items), np.array(sizes), tuple(zones))
    cdn = Cdn.from_tables(given["links"], given["placement"])
    wire = encode_posting(Posting.of(meter(cdn, catalogue, Deliveries.load(given["observed"]))))
    encoded, size = wire.SerializeToString(), size_of(wire)
    return encoded, size, decode_posting([encoded], size, catalogue)


def posting(name: str) -> dict[str, Any]:
    encoded, size, received = posted(name)
    pairs = np.indices((len(received.catalogue.zones), len(received.catalogue.items)))
    costs = received.network.costs(pairs[0], pairs[1])
    return {"name": name, **POSTINGS[name], "table": encoded, "size": size, "cost_by_zone_and_item": costs}


def settlement(name: str, percent: int = 60) -> dict[str, Any]:
    posting_name, rows = SETTLEMENTS[name]
    received = posted(posting_name)[2]
    metered = Metered.of(Deliveries.load(rows), received.catalogue, received.links, received.reference)
    saving, margin = map(math.fsum, metered.against(received.reference, PRICE))
    given = {
        "name": name,
        "posting": posting_name,
        "price": PRICE,
        "savings_percent": percent,
        "deliveries": rows,
    }
    return given | {
        "saving": saving,
        "volume_margin": margin,
        "rebate": rebate(percent / 100, saving, margin),
    }


def run(market: SampleMarket, name: str) -> dict[str, Any]:
    nodes = negotiate(market, RUNS[name])
    provider = nodes.bargainer(Role.CP)
    assert isinstance(provider, SavingsProvider)
    policy = flatten((block.public for block in market.provider.blocks), provider.answer.solution.policy)
    own = ("user", "item", "zone", "rate", "size", "baseline", "revenue")
    columns = {column: [getattr(row, column) for row in market.candidates] for column in own}
    return {
        "name": name,
        "min_users": RUNS[name].min_users,
        "candidates": {**columns, "probability": policy},
        "observed": table(_DELIVERY, *(row[:4] for row in market.deliveries)),
        "baseline_salt": provider.policy_salt(of_baseline=True),
        "policy_salt": provider.policy_salt(of_baseline=False),
        "gain_salt": provider.secrets("gain"),
        "cp_gain": provider.disclosed[0],
        "cp_baseline_utility": provider.disclosed[1],
        **transcript(nodes),
    }


def arithmetic() -> dict[str, Any]:
    """The vectors that need no negotiation."""
    return {
        "roundings": [*map(rounding, AMOUNTS)],
        "postings": [*map(posting, POSTINGS)],
        "settlements": [*map(settlement, SETTLEMENTS)],
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        market = SampleMarket(Path(folder), THRONG)
        content = {**arithmetic(), "runs": [run(market, name) for name in RUNS]}
    (FOLDER / "savings.json").write_text(
        render({"format": "qpq-savings-vectors", "version": 1, **content}) + "\n"
    )


if __name__ == "__main__":
    main()
