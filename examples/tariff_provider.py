"""The streaming service's side of a tariff: solve at home, and send nothing about any subscriber.

python examples/tariff_provider.py [HOST:PORT]
"""

import sys

from qpq_protocol import ContentProvider, Identity, Peer, QpqError, Terms

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7443"

try:
    outcome = Peer(
        ContentProvider.load("market/cp"),
        Terms(price=0.11, discount=0.3),
        identity=Identity.load("certs/cp"),
        trust="certs/cdn/cert.pem",
        out="run/tariff/cp",
        method="tariff",
        min_users=10,  # No total describes fewer.
    ).negotiate(address)
except QpqError as error:
    sys.exit(str(error))

if outcome.agreed:
    print(f"Agreed. The provider gains {outcome.money.cp:,.2f}, and serves run/tariff/cp/policy.csv.")
else:
    print(f"No deal: {outcome.reason}.")
print(*outcome.notes, sep="\n")
