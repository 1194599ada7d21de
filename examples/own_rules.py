"""Each side keeps a rule of its own, written in CVXPY and never sent. Both peers run here, for brevity.

python examples/own_rules.py
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from qpq_protocol import Cdn, ContentProvider, Identity, Peer, Terms
from qpq_protocol.solvers import ConstrainedSolver

provider, cdn = ContentProvider.load("market/cp"), Cdn.load("market/cdn")


def keep_the_top_title(policy, rows):
    """The provider owes a studio 95% of the exposure that its most recommended title has today."""
    top = np.bincount(rows.items, rows.requests * rows.baseline).argmax()
    exposure = rows.requests * rows.of_item(rows.catalogue.items[top])
    return [exposure @ policy / (exposure @ rows.baseline) >= 0.95]


def cap_origin_traffic(policy, rows):
    """The CDN wants at most half of today's traffic from the origin."""
    misses = rows.gigabytes * (1 - cdn.network(rows.catalogue).hits(rows.zones, rows.items))
    return [misses @ policy / (misses @ rows.baseline) <= 0.5]


def peer(party, role, other, rules):
    return Peer(
        party,
        Terms(price=0.11, discount=0.3, tolerance=1e-3),
        identity=Identity.load(f"certs/{role}"),
        trust=f"certs/{other}/cert.pem",
        out=f"run/rules/{role}",
        solver=partial(ConstrainedSolver, rules=rules),
    )


with (
    ThreadPoolExecutor() as pool,
    peer(cdn, "cdn", "cp", cap_origin_traffic).listen("127.0.0.1:0") as listener,
):
    theirs = pool.submit(listener.accept, timeout=60)
    outcome = peer(provider, "cp", "cdn", keep_the_top_title).negotiate(listener.address)
    theirs.result()

print(f"{outcome.status} after {outcome.rounds} rounds: {outcome.gains}")
