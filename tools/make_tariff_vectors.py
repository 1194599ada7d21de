"""Write the tariff's test vectors: python -m tools.make_tariff_vectors"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpq_protocol.audit.views import view
from qpq_protocol.conformance.market import CROWD, PRICE, SampleMarket, flatten
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Role
from qpq_protocol.market.tariff.grouping import Divisions, Grouping, Runs
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.methods.tariff.bargainer import TariffProvider
from qpq_protocol.protocol.methods.tariff.blocks import describe_tariff, encode_tariff
from tools.make_vectors import FOLDER, negotiate, render, transcript

# The number of items; each division, as a class for each item; each reach; each area's reach; each zone's area.
GROUPINGS: dict[str, tuple[int, list[dict[int, int]], list[list[int]], list[int], list[int]]] = {
    "no cache": (3, [], [[]], [0], [0, 0]),
    "overlapping caches with partial shares": (
        8,
        [{1: 0, 2: 1, 3: 0, 6: 0}, {0: 7, 3: 7, 4: 300, 6: 7}],
        [[0, 1], [1]],
        [1, 0, 1],
        [2, 0, 1, 0],
    ),
    "every item listed, an empty division and an unused reach": (
        4,
        [{0: 2, 1: 0, 2: 2, 3: 1}, {}, {3: 0}],
        [[2], [0, 1]],
        [1],
        [0],
    ),
}
_SETUP = Setup(Role.CP, mediator=Role.MEDIATOR, method="tariff")
RUNS = {
    "every group listed": replace(_SETUP, min_users=1),
    "a remainder and a range of discounts": replace(_SETUP, terms=Terms(PRICE, (0.1, 0.4)), min_users=3),
}


def grouping(name: str) -> dict[str, Any]:
    items, listed, reaches, area_reaches, zone_areas = GROUPINGS[name]

    def runs(lists: Any) -> Runs:
        return Runs.of([np.array(list(run), np.int32) for run in lists])

    classes = runs(division.values() for division in listed).values
    areas = np.array(area_reaches, np.int32), np.array(zone_areas, np.int32)
    made = Grouping.of(Divisions(items, runs(listed), classes, runs(reaches), *areas))
    pairs = np.indices((len(zone_areas), items), np.int32).reshape(2, -1)
    return {
        "name": name,
        "items": items,
        "zones": len(zone_areas),
        "tariff": view(describe_tariff(made.divisions, made.count)),
        "table": b"".join(encode_tariff(Tariff(made, np.arange(made.count) / 64))),
        "group_by_zone_and_item": made.groups(*pairs).reshape(-1, items),
    }


def run(market: SampleMarket, name: str) -> dict[str, Any]:
    nodes = negotiate(market, RUNS[name])
    provider = nodes.bargainer(Role.CP)
    assert isinstance(provider, TariffProvider)
    policy = flatten((block.public for block in market.provider.blocks), provider.answer.solution.policy)
    public = ("user", "item", "zone", "rate", "size", "baseline")
    columns = {column: [getattr(row, column) for row in market.candidates] for column in public}
    return {
        "name": name,
        "min_users": RUNS[name].min_users,
        "candidates": {**columns, "probability": policy},
        "baseline_salt": provider.policy_salt(of_baseline=True),
        "policy_salt": provider.policy_salt(of_baseline=False),
        **transcript(nodes),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        market = SampleMarket(Path(folder), CROWD)
    content = {"groupings": [*map(grouping, GROUPINGS)], "runs": [run(market, name) for name in RUNS]}
    (FOLDER / "tariff.json").write_text(
        render({"format": "qpq-tariff-vectors", "version": 1, **content}) + "\n"
    )


if __name__ == "__main__":
    main()
