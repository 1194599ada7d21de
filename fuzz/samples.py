"""Real negotiations for the fuzzers to start from, and the way in which each is run."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import atheris

from qpq_protocol import Terms
from qpq_protocol.conformance.market import OBSERVED, THRONG, SampleMarket
from tests.markets import random_market
from tests.peers import Stage

_TERMS = Terms(0.11, 0.3, max_rounds=3)


def _lists(folder: Path) -> list[tuple[Stage, str]]:
    """Negotiate under DCR and CCR, on the first tiny market that gives a deal in three rounds, also with caching."""
    everything = replace(_TERMS, discount=(0.1, 0.4), caching=True)
    for seed in range(100):
        market = random_market(seed, users=3, items=8, slots=2, cached=0.3, floors=True)
        plain, rich, central = (Stage(folder / f"{name}-{seed}") for name in ("plain", "rich", "central"))
        if plain.negotiate(market, _TERMS, keep_transcript=True)[0].agreed:
            warm = {"warm_start": plain.out("cp")}
            if rich.negotiate(market, everything, keep_transcript=True, cp=warm)[0].agreed:
                break
    central.mediate(market, _TERMS, method="ccr", keep_transcript=True)
    return [(plain, "cp"), (rich, "cp"), (central, "mediator")]


def _tariffs(folder: Path) -> list[tuple[Stage, str]]:
    """Negotiate two tariffs. One plan lists every group, and the other has a remainder."""
    market = random_market(3, users=40, items=12, slots=2, caches=3, cached=0.3)
    stages = {least: Stage(folder / f"tariff-{least}") for least in (1, 5)}
    for least, stage in stages.items():
        sides = {"cp": {"min_users": least}, "cdn": {"exact_costs": True}}
        stage.negotiate(market, replace(_TERMS, discount=(0.1, 0.4)), method="tariff", **sides)
    return [(stage, "cp") for stage in stages.values()]


def _savings(folder: Path) -> list[tuple[Stage, str]]:
    """Negotiate a range of shares, on a posting with several routes and partly held items."""
    market, stage = SampleMarket(folder / "savings-market", THRONG), Stage(folder / "savings")
    sides = {"cp": {"min_users": 1}, "cdn": {"exact_costs": True, "observed": market.folder / OBSERVED}}
    stage.negotiate(
        (market.provider, market.cdn), Terms(0.11, savings_share=(0.3, 0.9)), method="savings", **sides
    )
    return [(stage, "cp")]


def negotiations(folder: Path) -> list[tuple[Stage, str]]:
    """Negotiations that use every kind of message and block, each with the node that holds all of its blocks.

    FUZZ_SAMPLES=lists keeps to DCR and CCR, and FUZZ_SAMPLES=tariff or FUZZ_SAMPLES=savings to that method.
    """
    makers = {"lists": _lists, "tariff": _tariffs, "savings": _savings}
    found = [
        sample
        for name in os.getenv("FUZZ_SAMPLES", ",".join(makers)).split(",")
        for sample in makers[name](folder)
    ]
    if not all(stage.verify(node).outcome.agreed for stage, node in found):
        raise RuntimeError("a sample negotiation ended in no deal")
    return found


def run(target: Callable[[bytes], None], seeds: Iterable[bytes], folder: Path) -> None:
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], target)
    atheris.Fuzz()
