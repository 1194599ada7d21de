"""How a bargain ended. No deal is a result like any other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from qpq_protocol.market.policy import Policy
    from qpq_protocol.market.ranking.ranker import Ranker

Status = Literal["agreed", "no_deal"]

REASONS = {
    "converged": "the policy is certified to be within the tolerance of the fairest one",
    "round_limit": "the round limit came before the tolerance was met",
    "cp_cannot_gain": "no policy gives the provider a gain on these terms",
    "cdn_cannot_gain": "no policy gives the CDN a gain on these terms",
    "no_common_gain": "each side could gain alone, but no policy gives both a gain worth having",
    "cp_declined": "the provider checked its own gain and declined",
    "cdn_declined": "the CDN checked its own gain and declined",
}


class Gains(NamedTuple):
    """One figure for each party, or None where this side does not know it.

    Attributes:
        cp: The content provider's figure.
        cdn: The CDN's figure.
    """

    cp: float | None = None
    cdn: float | None = None


class Progress(NamedTuple):
    """The ruling on one round. Both parties see the same numbers.

    Attributes:
        round: The round's number, from 1.
        gap: A bound on log(best Nash product / that of the provider's proposal). It is infinite until the
            provider proposes a policy from which both gain.
        primal_residual: The Euclidean distance between the two sides' proposals.
        dual_residual: How far the CDN's proposal moved, with each user's part weighted by its penalty.
        penalty: The mean of the users' penalties for the next round.
        no_deal_bound: A bound on what any policy can give: the geometric mean of the two gains, each as a
            share of the most that its side could gain alone. Near zero, it proves that there is no deal.
    """

    round: int
    gap: float
    primal_residual: float
    dual_residual: float
    penalty: float
    no_deal_bound: float


def share(gain: float, baseline_utility: float) -> float | None:
    """A gain as a share of the baseline utility, which means nothing unless that utility is positive."""
    return gain / baseline_utility if baseline_utility > 0 else None


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How a negotiation, or `solve`, ended. No deal is an outcome, not an error.

    Attributes:
        status: `agreed` or `no_deal`.
        reason: Why it ended: `converged`, `round_limit`, `cp_cannot_gain`, `cdn_cannot_gain`,
            `no_common_gain`, `cp_declined` or `cdn_declined`.
        converged: Whether the result is proved: the gap met the tolerance, or no deal was shown to exist.
        rounds: How many rounds were played. Zero for a central solve.
        gap: A bound on log(best Nash product / this policy's). None after no deal. Under the savings method
            only the provider has it.
        discount: The share of the price that is waived. None under a savings share, and after no deal on a range.
        savings_share: The part of the metered saving that the CDN pays back. None under a discount, and after
            no deal on a range.
        method: How the policy was found, such as "dcr". None after `solve`.
        gains: Each side's gain, as a share of its baseline utility.
        money: Each side's gain in money. Your own comes from your real data, even with noise on, except that
            under the savings method the CDN's is the provider's forecast. The other side's is its own word.
        baseline_utility: Each side's profit without a deal, in money. Under a savings share, the CDN's is that
            of all the traffic that it metered.
        policy: The provider's policy to serve: the baseline after no deal. None for the CDN, and on a cluster.
        ranker: For the provider under a savings share, the rule that gives the same gains at request time. It is
            None where own rules or an own solver leave no such rule, and a note then says so.
        negotiation_id: The id in the signed statement. None after `solve`.
        valid_from: When the agreement starts to hold, as signed.
        valid_until: When it stops holding.
        noisy: Whether a party negotiated on a noisy copy. `gap` and that party's disclosed gain are then
            the copy's.
        confirmed: Whether the node at the other end has said that it holds both signatures too. The outcome binds
            either way. None after `solve` and `verify`.
        details: Further figures by name, such as `break_even_share`, or NaN where one cannot be known. They stay
            on this side.
        notes: Private explanations for this side's operator.
    """

    status: Status
    reason: str
    converged: bool
    rounds: int
    gap: float | None
    discount: float | None
    savings_share: float | None = None
    method: str | None = None
    gains: Gains
    money: Gains
    baseline_utility: Gains
    policy: "Policy | None" = field(default=None, repr=False)
    ranker: "Ranker | None" = field(default=None, repr=False, compare=False)
    negotiation_id: str | None = None
    valid_from: datetime | None = None
    valid_until: datetime | None = None
    noisy: bool = False
    confirmed: bool | None = field(default=None, compare=False)
    details: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def agreed(self) -> bool:
        """Whether there is a deal."""
        return self.status == "agreed"

    def as_json(self) -> dict[str, Any]:
        """What `--json` prints. It holds this side's private figures."""
        return {
            "status": self.status,
            "reason": self.reason,
            "converged": self.converged,
            "rounds": self.rounds,
            "gap": self.gap if self.gap is not None and math.isfinite(self.gap) else None,
            "discount": self.discount,
            "savings_share": self.savings_share,
            "method": self.method,
            "gains": self.gains._asdict(),
            "money": self.money._asdict(),
            "baseline_utility": self.baseline_utility._asdict(),
            "negotiation_id": self.negotiation_id,
            "valid_from": self.valid_from and self.valid_from.isoformat(),
            "valid_until": self.valid_until and self.valid_until.isoformat(),
            "noisy": self.noisy,
            "confirmed": self.confirmed,
            "details": {name: None if math.isnan(value) else value for name, value in self.details.items()},
            "notes": list(self.notes),
        }


_DETAILS = {
    "break_even_share": "Break-even loss of swapped-in plays",
    "cp_gain_alone": "Provider's gain by re-ranking alone",
    "forecast_rebate": "Rebate, by the provider's forecast",
    "forecast_saving": "Saving, by the provider's forecast",
    "gain_error": "Gain's standard error, if the users are a sample",
    "saving_error": "Saving's standard error, likewise",
    "noisy_gain": "Gain on the noisy data",
    "remainder_gigabytes": "GB not reported by group",
}


def shown_details(outcome: Outcome, amount: Callable[[float], str]) -> list[tuple[str, str]]:
    """An outcome's `details`, each as a label and a figure for a reader. One that is not known is left out."""
    return [
        (
            _DETAILS.get(name, name.replace("_", " ").capitalize()),
            f"{100 * value:.3g}%" if name.endswith("_share") else amount(value),
        )
        for name, value in outcome.details.items()
        if not math.isnan(value)
    ]


def missed_at_the_limit(outcome: Outcome) -> str:
    """The warning that comes first when a deal was signed without the proof that it is fair."""
    missed = -100 * math.expm1(-(math.inf if outcome.gap is None else outcome.gap))
    return f"Stopped at the round limit: this deal may miss up to {missed:.3g}% of the best product of the gains."
