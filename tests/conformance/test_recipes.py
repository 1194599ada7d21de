"""The code of docs/spec/recipes.md, as it stands on the page, negotiates with the product."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from qpq_protocol.conformance.conduct import lists
from qpq_protocol.conformance.launcher import CaseLauncher
from qpq_protocol.conformance.market import DISCOUNT, NO_DEAL_DISCOUNTS, PRICE, SampleMarket, flatten
from qpq_protocol.conformance.setup import Setup
from qpq_protocol.market.model import Allocation, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.methods.dcr.method import DcrState
from qpq_protocol.protocol.methods.lists.blocks import encode_policy
from qpq_protocol.v1 import messages_pb2 as pb

PAGE = (Path(__file__).parents[2] / "docs/spec/recipes.md").read_text("utf-8")
recipe = SimpleNamespace()
exec("".join(re.findall(r"(?ms)^```python\n(.*?)^```", PAGE)), vars(recipe))


def party_of(market, role, terms):
    low, high = terms.discount_range
    return SimpleNamespace(
        side=1 if role is Role.CP else -1,
        p=2 * terms.cp_power if role is Role.CP else 2 - 2 * terms.cp_power,
        users=[(range(row.start, row.stop), len(shown)) for row, shown in market.rows],
        margin=market.margins((low + high) / 2)[role].tolist(),
        baseline=[int(c.baseline) for c in market.candidates],
        room=[(high - low) / 2 * PRICE * c.rate * c.size * (1 - c.baseline) for c in market.candidates],
    )


def proposal(nodes, party):
    """The public state comes from the product, which test_consensus_spec.py holds to the page on arithmetic."""
    public, blocks = nodes.dcr.consensus, nodes.lists.blocks

    def vector(duals):
        return flatten(blocks, [Allocation(part.positions, part.values) for part in duals]).tolist()

    state = SimpleNamespace(
        C=flatten(blocks, public.centre).tolist(),
        c=public.rebate_centre,
        Z=vector(public.duals),
        z=public.rebate_dual,
        k=public.rebate_penalty,
        limit=public.rebate_limit,
        q=np.concatenate(list(public.penalties)).tolist(),
    )
    t = recipe.choose_t(party, state)
    y, rebate = recipe.reply(party, state, t)
    rounded = np.split(
        np.array(recipe.units(party, y)) / 2**24, np.cumsum([b.candidates for b in blocks])[:-1]
    )
    policy = blocks.map(
        lambda _, part: Allocation(np.flatnonzero(part).astype(np.int32), part[part > 0]), rounded
    )
    if party.side > 0:
        room = public.rebate_room(policy)
        rebate = min(max(rebate, -room), room) + 0.0
        offered = policy, rebate
        duals, rebate_dual = public.witness(offered)
    else:
        offered = nodes.dcr.offers[Role.CP].policy, nodes.dcr.offers[Role.CP].rebate
        duals, rebate_dual = public.witness(None)
    held = flatten(blocks, offered[0]).tolist(), offered[1]
    slack, reach, leverage = recipe.report(party, t, vector(duals), rebate_dual, *held)
    stated = pb.Proposal(
        round=len(nodes.rounds) + 1, slack=slack, reach=reach, leverage=leverage, rebate=rebate
    )
    move = nodes.place(pb.Message(proposal=stated))
    move.set_blocks(map(encode_policy, policy))
    return move


@pytest.mark.parametrize("role", [Role.CP, Role.CDN])
@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        (Terms(PRICE, DISCOUNT, cp_power=0.7, max_rounds=25), pb.REASON_CONVERGED),
        (Terms(PRICE, (0.1, 0.2), max_rounds=25), pb.REASON_CONVERGED),
        (Terms(PRICE, NO_DEAL_DISCOUNTS["no_common_gain"], max_rounds=25), pb.REASON_NO_COMMON_GAIN),
    ],
    ids=["unequal power", "discount range", "no deal"],
)
def test_offers_by_the_recipe_are_valid_and_true_and_reach_the_optimum(tmp_path, role, terms, reason):
    nodes = CaseLauncher(tmp_path, {}).nodes(Setup(role, terms=terms))
    party = party_of(nodes.market, role, terms)
    while nodes.negotiation.speaker:
        by_recipe = nodes.negotiation.state is DcrState[f"{role.name}_PROPOSAL"]
        move = proposal(nodes, party) if by_recipe else nodes.draft()
        entry = nodes.accept(nodes.sign(move), move.blocks)
        if by_recipe:
            lists.check_message(nodes, entry)
    assert nodes.negotiation.statement.reason == reason
    if reason == pb.REASON_CONVERGED:
        policy, discount, _ = nodes.rounds[-1]
        assert nodes.market.shortfall(terms, policy, discount) <= terms.tolerance


@pytest.mark.parametrize(("role", "reason"), [(Role.CP, "cp_cannot_gain"), (Role.CDN, "cdn_cannot_gain")])
def test_the_recipe_knows_when_to_withdraw(tmp_path, role, reason):
    market = SampleMarket(tmp_path)
    assert recipe.ideal(party_of(market, role, Terms(PRICE, NO_DEAL_DISCOUNTS[reason]))) <= 1e-15
    assert recipe.ideal(party_of(market, role, Terms(PRICE, DISCOUNT))) > 1e-3
