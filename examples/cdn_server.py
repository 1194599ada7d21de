"""A CDN that negotiates with several providers on one port, each on its own terms, until it is stopped.

python examples/cdn_server.py [HOST:PORT]
"""

import logging
import signal
import sys
import threading
from typing import Any

from qpq_protocol import Cdn, Identity, Peer, QpqError, Served, Server, Terms

# A caller is recognised by its certificate, certs/NAME/cert.pem, and learns nothing of the others' terms.
OFFERS = {
    "cp": Terms(price=0.11, discount=0.3),
    "cp2": Terms(price=0.10, discount=(0.1, 0.25)),
    "service": Terms(price=0.11, savings_share=0.5),
}
SAVINGS: dict[str, Any] = {"method": "savings", "observed": "market/deliveries.csv", "exact_costs": True}

log = logging.getLogger("cdn")


def record(served: Served) -> None:
    """The place to pass a deal on to billing and capacity planning. It runs on that negotiation's thread."""
    if served.outcome is None:
        log.warning("%s: failed: %r", served.partner, served.error)
    elif served.outcome.agreed:
        log.info("%s: agreed, in %s", served.partner, served.folder)
    else:
        log.info("%s: no deal: %s", served.partner, served.outcome.reason)


def main(address: str = "127.0.0.1:7443") -> None:
    cdn, identity = Cdn.load("market/cdn"), Identity.load("certs/cdn")
    partners = {
        name: Peer(
            cdn,
            terms,
            identity=identity,
            trust=f"certs/{name}/cert.pem",
            out=f"run/server/{name}",
            **(SAVINGS if terms.savings_share else {}),
        )
        for name, terms in OFFERS.items()
    }
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with Server(address, partners, on_end=record) as server:  # Leaving lets negotiations under way finish.
        log.info("Listening on %s", server.address)
        while not stop.wait(0.2):
            pass


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        main(*sys.argv[1:2])
    except QpqError as error:
        sys.exit(str(error))
