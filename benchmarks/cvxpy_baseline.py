"""CVXPY on one market, at each solver's default accuracy: python -m benchmarks.cvxpy_baseline DIR FORM SOLVER"""

import json
import sys
import time
from pathlib import Path

import cvxpy
import numpy as np

from qpq_protocol import Cdn, ContentProvider
from qpq_protocol.bargaining.central.reference import Candidates, run_solver


def main(folder: str, form: str, solver: str) -> None:
    provider = ContentProvider.load(Path(folder, "cp"))
    network, table = Cdn.load(Path(folder, "cdn")).network(provider.catalogue), Candidates.of(provider)
    at = provider.catalogue.sizes, 0.11, 0.3
    cp = np.concatenate([block.margins(*at).values for block in provider.blocks])
    cdn = np.concatenate([network.margins(block.public, *at).values for block in provider.blocks])

    began = time.perf_counter()
    policy = cvxpy.Variable(len(cp))
    gains = cvxpy.hstack(
        [(margins / np.abs(margins).max()) @ (policy - table.baseline) for margins in (cp, cdn)]
    )
    objective = cvxpy.geo_mean(gains) if form == "geo_mean" else cvxpy.sum(cvxpy.log(gains))
    run_solver(cvxpy.Problem(cvxpy.Maximize(objective), table.constraints(policy)), solver)
    seconds = time.perf_counter() - began
    change = policy.value - table.baseline
    print(json.dumps({"seconds": seconds, "product": (cp @ change) * (cdn @ change)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
