"""The CDN's side of a tariff: post costs with noise, and accept only a plan that pays at the true ones.

python examples/tariff_cdn.py [HOST:PORT]
"""

import sys

from qpq_protocol import Cdn, Identity, Peer, Protection, QpqError, Terms

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7443"
terms = Terms(price=0.11, discount=0.3)

try:
    peer = Peer(
        Cdn.load("market/cdn"),
        terms,
        identity=Identity.load("certs/cdn"),
        trust="certs/cp/cert.pem",
        out="run/tariff/cdn",
        method="tariff",
        protection=Protection(delta=0.002 * terms.price, epsilon=1),  # Or exact_costs=True.
    )
    with peer.listen(address) as listener:
        print(f"Listening on {listener.address}", flush=True)
        outcome = listener.accept()
except QpqError as error:
    sys.exit(str(error))

if outcome.agreed:
    print(
        f"Agreed. The CDN gains at least {outcome.money.cdn:,.2f}, and has seen only run/tariff/cdn/totals.csv."
    )
else:
    print(f"No deal: {outcome.reason}.")
print(*outcome.notes, sep="\n")
