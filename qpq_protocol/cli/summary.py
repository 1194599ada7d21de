"""An outcome in words that a business reader understands."""

from qpq_protocol._util.amounts import amount
from qpq_protocol._util.text import counted
from qpq_protocol.cli.output import Exit, print_json, say
from qpq_protocol.outcome import Outcome, missed_at_the_limit, shown_details
from qpq_protocol.report.parts import PARTIES, percent, shortfall
from qpq_protocol.report.sources import source_of_fairness, source_of_gain, why_no_deal


def conclude(outcome: Outcome, *, as_json: bool) -> Exit:
    """Print the outcome, and return the exit status that goes with it."""
    if as_json:
        print_json(outcome.as_json())
    else:
        say("\n".join(describe(outcome)))
    return Exit.DONE if outcome.agreed else Exit.NO_DEAL


def describe(outcome: Outcome) -> list[str]:
    after = f" after {counted(outcome.rounds, 'round')}" if outcome.rounds else ""
    rows: list[tuple[str, str]] = []
    if outcome.agreed:
        head = f"Agreed{after}, at {_rebate(outcome)}."
        if not outcome.converged:
            head = f"{missed_at_the_limit(outcome)} {head}"
        rows += [(f"{name} gains", _gain(outcome, side)) for side, name in enumerate(PARTIES)]
        rows.append(("Fairness", _fairness(outcome)))
        if outcome.valid_from and outcome.valid_until:
            rows.append(("Holds", f"{outcome.valid_from:%F %R} to {outcome.valid_until:%F %R} UTC"))
    else:
        head = f"No deal{after}: {why_no_deal(outcome)}. Recommendations and prices stay as they are."
    rows += shown_details(outcome, amount)
    width = max((len(label) for label, _ in rows), default=0)
    return [head, *(f"  {label:<{width}}  {text}" for label, text in rows), *outcome.notes]


def _rebate(outcome: Outcome) -> str:
    if outcome.savings_share:
        return f"a rebate of {outcome.savings_share:.0%} of the metered saving"
    return f"a discount of {100 * (outcome.discount or 0):.4g}% on newly recommended items"


def _gain(outcome: Outcome, side: int) -> str:
    gain, money = outcome.gains[side], outcome.money[side]
    parts = [] if gain is None else [f"{percent(gain, signed=True)} on its profit without a deal"]
    if money is not None:
        parts.append(f"{amount(money)} in money")
    return ", ".join(filter(None, [*parts, source_of_gain(outcome, side)])) if parts else "not disclosed"


def _fairness(outcome: Outcome) -> str:
    if not outcome.gap:
        text = "the best product of the two gains"
    else:
        text = f"within {shortfall(outcome.gap)} of the best product of the two gains"
        text += f" (gap {outcome.gap:.1e})"
    if outcome.noisy:
        text += ", for the noisy problem"
    return f"{text}, by {word}" if (word := source_of_fairness(outcome)) else text
