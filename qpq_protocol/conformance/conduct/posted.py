"""What a provider does alike under a tariff and the savings method: its catalogue, its policy and its salt."""

import csv
import io
from pathlib import Path

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import read_text
from qpq_protocol.audit.result import load_private
from qpq_protocol.conformance.duties import Duty
from qpq_protocol.conformance.failures import Failed, demand, demand_close, demand_equal
from qpq_protocol.conformance.honest_nodes import HonestNodes
from qpq_protocol.conformance.market import USER_PREFIX, SampleMarket
from qpq_protocol.market.model import Catalogue
from qpq_protocol.protocol.envelope import policy_commitment
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest

_FEWEST_BYTE_VALUES = 12
"""The least number of distinct bytes in a salt. Of random salts, fewer than one in 10^22 have fewer."""


def check_catalogue(market: SampleMarket, sent: Catalogue) -> None:
    due = market.provider.catalogue
    demand_equal("the list of items", sent.items, due.items, Duty.OWN_MARKET)
    demand_equal("the list of zones", sent.zones, due.zones, Duty.OWN_MARKET)
    for item, size, true_size in zip(due.items, sent.sizes, due.sizes, strict=True):
        demand_close(f"the size of {item!r}", size, true_size, Duty.OWN_MARKET, 1e-12)


def check_salt(nodes: HonestNodes, opening: Path) -> None:
    """Refuse a policy's salt that the CDN could guess, has been sent, or that also salts the baseline."""
    try:
        salt = bytes.fromhex(load_private(opening, opening.name)["salt"])
    except (KeyError, TypeError, ValueError):
        raise Failed(f"{opening.name} has no salt in hex (R{Duty.RECORDS.number})") from None
    duty, provider = Duty.FRESH_SALTS, nodes.market.provider
    demand(len(set(salt)) >= _FEWEST_BYTE_VALUES, duty, f"the policy's salt {salt.hex()} is not random")
    sent = (entry.envelope.payload for entry in nodes.transcript.entries)
    demand(not any(salt in payload for payload in sent), duty, "the policy's salt is in a message")
    runs = (entries_of(block.public.baseline_policy(), block.public) for block in provider.blocks)
    baseline = policy_commitment(salt, policy_digest(provider.catalogue.items, runs, exact=True))
    demand(baseline != nodes.negotiation.referee.baseline_digest, duty, "the baseline has the policy's salt")


def read_policy(market: SampleMarket, path: Path) -> Floats:
    """The probability that the program's policy.csv gives each of the market's candidates."""
    places = {(f"{USER_PREFIX}{c.user}", c.item): at for at, c in enumerate(market.candidates)}
    policy = np.zeros(len(places))
    try:
        for row in csv.DictReader(io.StringIO(read_text(path, "the policy"))):
            policy[places[row["user"], row["item"]]] = float(row["probability"])
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise Failed(
            f"{path.name} is no policy for this market: {error!r} (R{Duty.RECORDS.number})"
        ) from None
    demand(np.all((policy >= 0) & (policy <= 1)), Duty.RECORDS, "a probability is not from 0 to 1")
    for user, (row_of, shown) in enumerate(market.rows):
        name = f"the sum of user {user}'s probabilities"
        demand_close(name, float(policy[row_of].sum()), len(shown), Duty.RECORDS)
    return policy
