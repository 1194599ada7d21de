"""Real negotiations for the fuzzers to start from, and the way in which both are run."""

import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import atheris

from qpq_protocol import Terms
from tests.markets import random_market
from tests.peers import Stage


def negotiations(folder: Path) -> list[tuple[Stage, str]]:
    """Between them they use every kind of message and block. Each comes with the node that holds all blocks.

    With QPQ_FUZZ_ONLY set, only those whose name starts with it, such as `tariff`.
    """
    market, terms = (
        random_market(3, users=3, items=8, slots=2, cached=0.3, floors=True),
        Terms(0.11, 0.3, max_rounds=3),
    )
    plain, rich, central = (Stage(folder / name) for name in ("plain", "rich", "central"))
    plain.negotiate(market, terms, keep_transcript=True)
    warm = {"warm_start": plain.out("cp")}
    rich.negotiate(market, replace(terms, discount=(0.1, 0.4), caching=True), keep_transcript=True, cp=warm)
    central.mediate(market, terms, method="ccr", keep_transcript=True)
    found = [(plain, "cp"), (rich, "cp"), (central, "mediator")]
    # Enough users for some groups to be listed and others folded, and enough caches for several divisions.
    crowd = random_market(3, users=40, items=12, slots=2, caches=3, cached=0.3)
    for least in (1, 5):
        posted = Stage(folder / f"tariff-{least}")
        sides = {"cp": {"min_users": least}, "cdn": {"exact_costs": True}}
        posted.negotiate(crowd, replace(terms, discount=(0.1, 0.4)), method="tariff", **sides)
        found.append((posted, "cp"))
    if not all(stage.verify(node).outcome.agreed for stage, node in found):
        raise RuntimeError("a sample negotiation ended in no deal")
    return [sample for sample in found if sample[0].folder.name.startswith(os.getenv("QPQ_FUZZ_ONLY", ""))]


def run(target: Callable[[bytes], None], seeds: Iterable[bytes], folder: Path) -> None:
    corpus = folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], target)
    atheris.Fuzz()
