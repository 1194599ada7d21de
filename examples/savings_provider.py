"""The streaming service's side of a deal on the saving: solve at home, and rank for a user who is in no table.

python examples/savings_provider.py [HOST:PORT]
"""

import sys

from qpq_protocol import ContentProvider, Identity, Peer, QpqError, Terms

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7443"

try:
    provider = ContentProvider.load("market/cp")
    outcome = Peer(
        provider,
        Terms(price=0.11, savings_share=(0.4, 0.9)),
        identity=Identity.load("certs/cp"),
        trust="certs/cdn/cert.pem",
        out="run/savings/cp",
        method="savings",
    ).negotiate(address)
except QpqError as error:
    sys.exit(str(error))

if outcome.agreed:
    print(f"Agreed on a share of {outcome.savings_share:.0%}. The provider gains {outcome.money.cp:,.2f}.")
else:
    print(f"No deal: {outcome.reason}.")

assert outcome.ranker  # After no deal it ranks as before.
zone, items = provider.catalogue.zones[0], provider.catalogue.items[:50]
revenues = [0.5 - 0.001 * place for place in range(len(items))]  # Your recommender's, for this request.
print(f"A list for a new user: {outcome.ranker.rank(zone, items, revenues, 5, seed='new-user')}")
