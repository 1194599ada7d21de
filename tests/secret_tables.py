"""Reading and changing a party's secrets."""

from dataclasses import replace

import numpy as np

from qpq_protocol import Cdn, Protection

KEY = bytes(range(32))
PROTECTION = Protection(0.002, 1, key=KEY)


def secrets_of(party):
    return party.links.costs if isinstance(party, Cdn) else np.concatenate([b.revenue for b in party.blocks])


def with_secrets(party, values):
    """The same party in public, with other revenues or link costs."""
    if isinstance(party, Cdn):
        return replace(party, links=replace(party.links, costs=values))
    parts = np.split(values, np.cumsum([len(block.revenue) for block in party.blocks])[:-1])
    return replace(
        party, blocks=[replace(b, revenue=part) for b, part in zip(party.blocks, parts, strict=True)]
    )
