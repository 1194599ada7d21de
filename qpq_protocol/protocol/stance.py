"""The `Terms` message: what it must hold, and what the two parties' terms add up to."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from qpq_protocol.errors import InputError, TermsError
from qpq_protocol.limits import LATEST_TIME
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms, mismatch, overlap
from qpq_protocol.protocol.method import Method
from qpq_protocol.protocol.methods.registry import METHODS
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1 import messages_pb2 as pb

_BY_WIRE = {method.wire: method for method in METHODS.values()}
_BACKDATING = timedelta(seconds=900)


@dataclass(frozen=True)
class Stance:
    """All that a `Terms` message says: one side's position, or the overlap of both."""

    terms: Terms
    issued_at: int
    method: Method
    noisy: bool = False

    def to_wire(self) -> pb.Terms:
        terms = self.terms
        return pb.Terms(
            price=terms.price,
            discount_low=terms.discount_range[0],
            discount_high=terms.discount_range[1],
            cp_power=terms.cp_power,
            caching=terms.caching,
            tolerance=terms.tolerance,
            max_rounds=terms.max_rounds,
            fixed_penalty=terms.fixed_penalty or 0.0,
            valid_from=int(terms.valid_from.timestamp()) if terms.valid_from else 0,
            valid_seconds=int(terms.valid_for.total_seconds()),
            issued_at=self.issued_at,
            method=self.method.wire,
            noisy=self.noisy,
            savings_percent_low=terms.savings_percents[0],
            savings_percent_high=terms.savings_percents[1],
        )

    @classmethod
    def from_wire(cls, wire: pb.Terms) -> "Stance":
        Rule.TERMS_VALID.require(wire.method in _BY_WIRE, "the terms name no method")
        if max(wire.issued_at, wire.valid_from, wire.valid_seconds) >= LATEST_TIME or not wire.issued_at:
            raise Violation(Rule.TERMS_VALID, "a time in the terms is out of range")
        discounts = wire.discount_low, wire.discount_high
        shares = wire.savings_percent_low / 100, wire.savings_percent_high / 100
        is_share = _BY_WIRE[wire.method].shares_savings
        try:
            terms = Terms(
                wire.price,
                None if is_share and not any(discounts) else discounts,
                savings_share=shares if is_share or any(shares) else None,
                cp_power=wire.cp_power,
                caching=wire.caching,
                tolerance=wire.tolerance,
                max_rounds=wire.max_rounds,
                fixed_penalty=wire.fixed_penalty or None,
                valid_from=datetime.fromtimestamp(wire.valid_from, UTC) if wire.valid_from else None,
                valid_for=timedelta(seconds=wire.valid_seconds),
            )
        except InputError as error:
            raise Violation(Rule.TERMS_VALID, f"in the terms, {error.problems[0]}") from None
        return cls(terms, wire.issued_at, _BY_WIRE[wire.method], wire.noisy)

    @property
    def features(self) -> set[str]:
        terms = self.terms
        used = {
            "caching": terms.caching,
            "discount-range": isinstance(terms.discount, tuple),
            "fixed-penalty": terms.fixed_penalty is not None,
            "unequal-power": terms.cp_power != 0.5,
        }
        return {name for name, is_used in used.items() if is_used} | self.method.features


def meet(cp: Stance, cdn: Stance, host: Role) -> Stance:
    """The overlap of both parties' stances, with the start of the window filled in."""
    Rule.TERMS_MEET.require(
        cp.method is cdn.method, str(mismatch(("method", cp.method.name, cdn.method.name)))
    )
    terms = cp.terms
    try:
        terms = overlap(cp.terms, cdn.terms)
    except TermsError as error:
        Rule.TERMS_MEET.require(False, str(error))
    cp.method.check_terms(terms, host)
    issued_at = max(cp.issued_at, cdn.issued_at)
    now = datetime.fromtimestamp(issued_at, UTC)
    starts = cp.terms.valid_from, cdn.terms.valid_from
    terms = replace(terms, valid_from=(start := terms.valid_from or now))
    Rule.TERMS_MEET.require(
        all(starts) or -_BACKDATING <= start - now <= terms.valid_for,
        f"{mismatch(('valid_from', *starts))}, and a start that far from now must be stated by both",
    )
    return Stance(terms, issued_at, cp.method, cp.noisy or cdn.noisy)
