"""The CDN's side of a deal on the saving: post links and placement, and pay back a share of what the meters show.

python examples/savings_cdn.py [HOST:PORT]
"""

import sys

from qpq_protocol import Cdn, Identity, Peer, Protection, QpqError, Terms

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7443"
terms = Terms(price=0.11, savings_share=(0.3, 0.7))

try:
    peer = Peer(
        Cdn.load("market/cdn"),
        terms,
        identity=Identity.load("certs/cdn"),
        trust="certs/cp/cert.pem",
        out="run/savings/cdn",
        method="savings",
        observed="market/deliveries.csv",  # A like window without a deal.
        protection=Protection(delta=0.002 * terms.price, epsilon=1),  # Or exact_costs=True.
    )
    with peer.listen(address) as listener:
        print(f"Listening on {listener.address}", flush=True)
        outcome = listener.accept()
except QpqError as error:
    sys.exit(str(error))

if outcome.agreed:
    print(f"Agreed on a share of {outcome.savings_share:.0%}.", end=" ")
    print(f"By the provider's forecast, the CDN gains {outcome.money.cdn:,.2f}.")
else:
    print(f"No deal: {outcome.reason}.")
print(*outcome.notes, sep="\n")
