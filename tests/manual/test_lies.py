"""What docs/threat-model.md says that lies pay, on one small market."""

import pytest

from benchmarks import lies
from benchmarks.trade import Market
from qpq_protocol import Terms


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    return Market(tmp_path_factory.mktemp("lies"), 1000, users=400, items=150)


@pytest.fixture
def discount(market):
    return Terms(market.price, **lies.DISCOUNT)


@pytest.fixture
def share(market):
    return Terms(market.price, **lies.SHARE)


def test_an_honest_deal_settles_at_the_gains_that_were_signed(market, discount, share):
    for terms in (discount, share):
        with market.deal(terms) as deal:
            gains, signed = deal.gains(), deal.outcome
        assert gains.cp == pytest.approx(signed.money.cp, rel=1e-9)
        assert min(gains) > 0


def test_breaking_the_deal_costs_the_cdn_money_only_under_the_discount(market, discount, share):
    (discounted,), (shared,) = (lies.own_best_lists(market, terms) for terms in (discount, share))
    assert discounted.cp > lies.honest(market, discount).cp
    assert discounted.cdn < 0 < shared.cdn


def test_a_false_baseline_pays_only_under_the_discount(market, discount, share):
    assert max(lies.false_baseline(market, discount)).cp > 2 * lies.honest(market, discount).cp
    assert max(lies.false_baseline(market, share)).cp < lies.honest(market, share).cp


def test_false_forecasts_do_not_move_a_shared_rebate(market, share):
    found = list(lies.false_forecasts(market, share))
    assert found
    for gains in found:
        assert gains == pytest.approx(lies.honest(market, share), rel=1e-6)


def test_an_understated_reference_makes_the_provider_sign_a_loss_unless_its_logs_show_it(market, share):
    *_, unchecked = lies.understated_reference(market, share)
    *_, checked = lies.understated_reference(market, share, checked=True)
    assert unchecked.cp < 0 < lies.honest(market, share).cdn < unchecked.cdn
    assert checked == (0, 0)


def test_luck_earns_a_rebate_only_under_the_share(market, discount, share):
    (discounted,), (shared,) = (lies.hit_release(market, terms) for terms in (discount, share))
    assert discounted.cp == 0 < shared.cp
