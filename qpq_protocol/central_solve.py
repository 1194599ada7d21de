"""The fair policy, found in one place from both parties' tables."""

import math
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

from qpq_protocol._util.files import StrPath, make_folder
from qpq_protocol._util.folder import DEMAND_CSV, EFFECTS, FORECAST_CSV, RESULT, refuse_results
from qpq_protocol.bargaining.advice import with_advice
from qpq_protocol.bargaining.caching.admm import solve_caching_admm
from qpq_protocol.bargaining.caching.placement import Contents
from qpq_protocol.bargaining.caching.plan import CachePlan
from qpq_protocol.bargaining.central.search import Solution, no_deal_solution
from qpq_protocol.bargaining.joint import JointMarket, deliveries_for
from qpq_protocol.bargaining.savings.ranking import with_ranker
from qpq_protocol.compute.workers import Threads
from qpq_protocol.errors import InputError
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.effects import cdn_effects, doubts_with_shares, provider_effects
from qpq_protocol.market.forecast import Forecast
from qpq_protocol.market.mistakes import notes_on_cdn, notes_on_provider
from qpq_protocol.market.policy import Policy
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.savings.posting import LEFT_OUT
from qpq_protocol.market.terms import Terms
from qpq_protocol.outcome import Gains, Outcome, share
from qpq_protocol.progress import activity

CachingMethod = Literal["alternating", "admm"]


def solve(
    provider: ContentProvider,
    cdn: Cdn,
    terms: Terms,
    *,
    out: StrPath | None = None,
    min_gain_cp: float = 0.0,
    min_gain_cdn: float = 0.0,
    caching_method: CachingMethod = "alternating",
    observed: Any = None,
) -> Outcome:
    """Find the Nash bargaining solution exactly, or with `terms.caching`, a local optimum.

    It needs both parties' tables in one place. Nothing is sent or signed.

    Args:
        provider: The content provider's data.
        cdn: The CDN's data.
        terms: The price, the discount or the savings share or a range of one, the bargaining power, and whether
            caches may change.
        out: A folder for `policy.csv`, `demand.csv`, the report's inputs and, with caching, the placements.
        min_gain_cp: The provider walks away from a gain below this share of its baseline utility.
        min_gain_cdn: The same for the CDN.
        caching_method: How to search over placements: `alternating`, or the paper's `admm`.
        observed: Under a savings share, a path or a data frame with the `zone`, `item`, `cache` and `gigabytes` of
            all that the CDN delivered in a window without a deal.

    Returns:
        The outcome, with both sides' figures and the policy.

    Raises:
        InputError: An option cannot work, the two sides' tables do not fit together, or `out` already
            holds results.
    """
    minimums = {"cp": min_gain_cp, "cdn": min_gain_cdn}
    _check_options(terms, minimums, caching_method)
    deliveries = deliveries_for(terms, observed)
    if out is not None:
        refuse_results(Path(out))
    with Threads() as workers, activity("Solving"):
        market = JointMarket.of(provider, cdn, terms, workers, deliveries)
        utilities = market.baseline_utilities()
        for (role, minimum), utility in zip(minimums.items(), utilities, strict=True):
            if minimum and utility <= 0:
                raise InputError(
                    f"min_gain_{role} cannot work: it is a share of a baseline utility that is not positive"
                )
        if out is not None:
            make_folder(Path(out))

        if market.caches and caching_method == "admm":
            solution, contents = solve_caching_admm(provider, market.caches, terms, workers)
        else:
            solution, contents = market.solve()
        offered = zip(minimums.items(), (solution.cp_gain, solution.cdn_gain), utilities, strict=True)
        for (role, minimum), gain, utility in offered:
            if solution.agreed and gain < minimum * utility:
                solution = no_deal_solution(market.blocks, terms, f"{role}_declined", solution.passes)
                if deliveries:
                    solution = replace(
                        solution,
                        discount=None if isinstance(terms.savings_share, tuple) else terms.savings_share,
                    )
        plan = None
        if market.caches:
            contents = contents if solution.agreed else market.caches.current
            plan = CachePlan(market.caches, contents, solution.policy, solution.cdn_gain)

        money = solution.cp_gain, solution.cdn_gain
        doubts = doubts_with_shares(cdn, provider.catalogue, market.blocks)
        doubts += notes_on_provider(provider, terms, utilities[0], workers)
        doubts += notes_on_cdn(cdn, terms, provider.catalogue)
        if metered := market.metered:
            doubts += [*metered.unknown(LEFT_OUT), *market.posting.doubts(), *metered.table.reading.notes]
        outcome = Outcome(
            status="agreed" if solution.agreed else "no_deal",
            reason=solution.reason,
            # A search over placements proves nothing by finding no deal.
            converged=not plan or solution.reason not in ("cdn_cannot_gain", "no_common_gain"),
            rounds=0,
            gap=0.0 if solution.agreed else None,
            discount=None if metered else solution.discount,
            savings_share=solution.discount if metered else None,
            gains=Gains(*map(share, money, utilities)),
            money=Gains(*money),
            baseline_utility=Gains(*utilities),
            policy=Policy.from_blocks(provider, solution.policy),
            details=plan.details(utilities[1]) if plan and solution.agreed else {},
            notes=(*doubts, *(plan.notes() if plan else ()), *provider.reading.notes, *cdn.reading.notes),
        )
        outcome = with_advice(
            outcome, provider, solution.policy, terms.price, workers, market.shared if metered else None
        )
        if metered:
            folder = None if out is None else Path(out)
            outcome = with_ranker(outcome, provider, market.posting, terms, market.shared, folder)
    if out is not None:
        if plan:
            plan.write(Path(out))
        with activity("Writing the results"):
            _write_result(Path(out), market, solution, contents, outcome)
    return outcome


def _write_result(
    folder: Path, market: JointMarket, solution: Solution, contents: Contents, outcome: Outcome
) -> None:
    from qpq_protocol.audit.result import save_private  # Only now, since protobuf is slow to import.

    catalogue, pairs = market.provider.catalogue, list(zip(market.blocks, solution.policy, strict=True))
    assert outcome.policy
    outcome.policy.save_in(folder)
    forecast = Forecast.of(catalogue, pairs)
    forecast.save(folder / FORECAST_CSV)
    forecast.save_demand(folder / DEMAND_CSV)
    with Threads() as workers:
        effects = provider_effects(workers.hold(market.provider.blocks), solution.policy)
    effects |= cdn_effects(forecast, market.network, market.network_with(contents))
    if market.metered and outcome.agreed:
        effects |= market.shared.effects
    save_private(folder / EFFECTS, {"negotiation_id": None, "effects": effects})
    save_private(folder / RESULT, {"role": "solve", "price": market.terms.price, **outcome.as_json()})


def _check_options(terms: Terms, minimums: dict[str, float], method: str) -> None:
    for role, minimum in minimums.items():
        if isinstance(minimum, bool) or not isinstance(minimum, Real) or not 0 <= minimum < math.inf:
            raise InputError(f"min_gain_{role} must be a share from 0 up, such as 0.05, not {minimum!r}")
    if method not in get_args(CachingMethod):
        raise InputError(f"caching_method must be alternating or admm, not {method!r}")
    if method == "admm" and not terms.caching:
        raise InputError("the caching method admm cannot work without caching in the terms")
