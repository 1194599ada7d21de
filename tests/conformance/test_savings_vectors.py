"""The savings method's vectors hold for code written from the specification alone, and for the product.

If the protocol was changed on purpose, run `python -m tools.make_savings_vectors`.
"""

import json
import math
import random
import struct
from itertools import accumulate

import pytest

from qpq_protocol import Terms, settle
from qpq_protocol.conformance.market import OBSERVED, PRICE, THRONG, SampleMarket
from qpq_protocol.protocol.methods.savings.rounded import rounded_down
from qpq_protocol.v1 import messages_pb2 as pb
from qpq_protocol.v1.blocks_pb2 import CataloguePage
from tests.conformance import savings_page as page
from tests.conformance.published_runs import PublishedRun, refereed
from tests.conformance.test_vectors import load, raw, tagged
from tests.peers import Stage
from tools import make_savings_vectors

GIVEN = load("savings")
POSTINGS = {
    given["name"]: page.Posting(raw(given["table"]), **given["catalogue"]) for given in GIVEN["postings"]
}


def each(kind):
    return pytest.mark.parametrize("given", GIVEN[kind], ids=lambda given: given["name"])


class Run(PublishedRun):
    def __init__(self, given):
        super().__init__(given)
        catalogue = CataloguePage.FromString(self.blocks["catalogue"])
        sizes = [size for (size,) in struct.iter_unpack("<d", catalogue.sizes)]
        self.posted = page.Posting(self.blocks["posting"], catalogue.items, sizes, catalogue.zones)
        self.policy, self.price = given["candidates"]["probability"], self.statement.terms.price


each_deal = pytest.mark.parametrize("given", GIVEN["runs"][:2], ids=lambda given: given["name"])


def test_the_product_still_makes_the_same_arithmetic():
    made = json.loads(make_savings_vectors.render(make_savings_vectors.arithmetic()))
    assert made.items() <= GIVEN.items()


def test_the_roundings_follow_the_page():
    for given in GIVEN["roundings"]:
        assert page.rounded_down(given["number"]) == (given["digits"], given["exponent"]), given
        assert page.value(given["digits"], given["exponent"]) == given["value"]
    # A peer that multiplies by a power of ten must be found out.
    assert any(given["digits"] * 10.0 ** given["exponent"] != given["value"] for given in GIVEN["roundings"])


def test_the_product_rounds_as_the_page_does_on_both_sides_of_a_step():
    for pair in random.Random(1).sample(page.VALID, 300):
        for number in (
            step := page.value(*pair),
            *(math.nextafter(step, end) for end in (-math.inf, math.inf)),
        ):
            rounded = rounded_down(number)
            assert (rounded.digits, rounded.exponent) == page.rounded_down(number), number


@each("postings")
def test_a_posting_says_what_its_tables_do(given):
    posted, catalogue = POSTINGS[given["name"]], given["catalogue"]
    assert posted.size == given["size"]
    for zone, costs in zip(catalogue["zones"], given["cost_by_zone_and_item"], strict=True):
        listed = zone if zone in given["links"]["zone"] else "*"
        links = {row["cache"]: row["cost"] for row in page.rows(given["links"]) if row["zone"] == listed}
        assert posted.links[zone] == links
        assert [posted.cost(zone, item) for item in catalogue["items"]] == pytest.approx(costs, rel=1e-12)
        assert posted.references[zone] == pytest.approx(posted.reference(zone, given["observed"]), rel=1e-12)
    assert posted.held == {
        (row["cache"], row["item"]): row["share"]
        for row in page.rows(given["placement"])
        if row["share"] and row["item"] in catalogue["items"] and row["cache"] in posted.caches
    }


@each("settlements")
def test_a_settlement_follows_the_page_to_the_bit(given):
    posted, terms = (
        POSTINGS[given["posting"]],
        (given["deliveries"], given["price"], given["savings_percent"]),
    )
    saving, margin, rebate = posted.settle(*terms)
    assert (saving, margin, rebate) == (given["saving"], given["volume_margin"], given["rebate"])
    shows_what_its_name_says = {
        "the floor": saving < 0 == rebate,
        "the cap": 0 < rebate == saving + margin < 0.6 * saving,
        "a saving, and no gain": rebate == 0 < saving,
        "sums that must be exact": posted.settle(*terms, add=lambda parts: [*accumulate(parts)][-1])[0]
        != saving,
    }
    assert shows_what_its_name_says.get(given["name"], 0 < rebate == 0.6 * saving)


@each_deal
def test_the_offer_has_the_forecasts_of_the_best_policy(given):
    played = Run(given)
    offer, terms = played.offer, played.statement.terms
    saving, *gains = played.posted.forecast(played.rows, played.policy, played.price, offer.savings_percent)
    assert (offer.saving.digits, offer.saving.exponent) == page.rounded_down(saving)
    assert (offer.cdn_gain.digits, offer.cdn_gain.exponent) == page.rounded_down(gains[1])

    best = {
        percent: played.posted.best_gains(played.rows, played.price, percent, terms.cp_power)
        for percent in range(terms.savings_percent_low, terms.savings_percent_high + 1)
    }
    products = {
        p: cp**terms.cp_power * cdn ** (1 - terms.cp_power)
        for p, (cp, cdn) in best.items()
        if min(cp, cdn) > 0
    }
    assert offer.savings_percent == max(products, key=products.get)
    assert gains == pytest.approx(best[offer.savings_percent], rel=1e-9)


@each_deal
def test_the_outcome_of_a_deal_follows_the_page(given):
    played = Run(given)
    offer, statement = played.offer, played.statement
    forecast = page.value(offer.cdn_gain.digits, offer.cdn_gain.exponent)
    assert played.assessment == pb.Assessment(cdn_gain=forecast, gap=math.inf, verdict=pb.VERDICT_AGREE)
    policy = played.commitment(given["policy_salt"], "probability")
    for said in (played.decision, statement):
        assert (said.policy_digest, said.savings_percent, said.discount) == (policy, offer.savings_percent, 0)
    assert (offer.policy_commitment, statement.agreed, statement.converged) == (policy, True, True)

    profit = sum(gb * (played.price - cost) for _, gb, cost, _ in played.posted.counted(given["observed"]))
    assert statement.cdn.gain.relative == pytest.approx(forecast / profit, rel=1e-12)
    gain = played.posted.forecast(played.rows, played.policy, played.price, offer.savings_percent)[1]
    utility = sum(r["baseline"] * r["rate"] * (r["revenue"] - played.price * r["size"]) for r in played.rows)
    opened = given["cp_gain"], given["cp_baseline_utility"]
    assert opened == pytest.approx((gain, utility), rel=1e-12)
    commitment = tagged("gain", raw(given["gain_salt"]) + struct.pack("<dd", *opened))
    assert statement.cp.gain == pb.Gain(commitment=raw(commitment))


def test_a_withheld_policy_leaves_only_its_reason():
    given = GIVEN["runs"][2]
    played = Run(given)
    changed = {row["user"] for row in played.rows if row["probability"] != row["baseline"]}
    assert 0 < len(changed) < given["min_users"]
    assert played.offer == pb.Offer(reason=pb.REASON_CP_DECLINED)
    statement = played.statement
    assert (statement.agreed, statement.reason, statement.converged) == (False, pb.REASON_CP_DECLINED, False)
    assert (statement.policy_digest, statement.savings_percent) == (played.catalogue.baseline_commitment, 0)


@each("runs")
def test_every_run_follows_the_page_and_the_products_referee_accepts_it(given):
    played, statement = Run(given), refereed(given).statement
    assert statement == played.statement
    assert (statement.rounds, statement.HasField("ruling")) == (0, False)
    assert [statement.terms_digest.hex()] == [
        m["hash"] for m in given["messages"] if "catalogue" in m["view"]
    ]
    assert played.catalogue.baseline_commitment == played.commitment(given["baseline_salt"], "baseline")
    assert played.posted.size == played.posting.size
    for zone, reference in played.posted.references.items():
        assert reference == pytest.approx(played.posted.reference(zone, given["observed"]), rel=1e-12)


def test_the_products_settlement_of_a_real_deal_follows_the_page_to_the_bit(tmp_path):
    market, stage = SampleMarket(tmp_path / "market", THRONG), Stage(tmp_path)
    sides = {"cp": {"min_users": 3}, "cdn": {"exact_costs": True, "observed": market.folder / OBSERVED}}
    stage.negotiate((market.provider, market.cdn), Terms(PRICE, savings_share=0.6), method="savings", **sides)
    played, draw = Run(GIVEN["runs"][0]), random.Random(2)
    assert (stage.out("cp") / "blocks.bin").read_bytes().endswith(played.blocks["posting"])
    choices = {
        "zone": ["north", "south", "elsewhere"],
        "item": [*played.posted.sizes, "trailer"],
        "cache": ["north", "south", "origin", "hit", "MISS", "other"],
    }
    for count in (1, 5, 50, 500):
        deliveries = {name: draw.choices(among, k=count) for name, among in choices.items()}
        deliveries["gigabytes"] = [draw.lognormvariate(0, 3) for _ in range(count)]
        deliveries = {
            name: [*column, cached]
            for (name, column), cached in zip(
                deliveries.items(), ("north", "trailer", "hit", 1e5), strict=True
            )
        }
        bill = settle(stage.out("cp"), deliveries, trust={role: stage.cert(role) for role in sides})
        assert (bill.saving, bill.volume_margin, bill.rebate) == played.posted.settle(deliveries, PRICE, 60)
        assert bill.rebate > 0
