"""The specification's numbered rules that a receiver enforces, each with the error code that it sends."""

from enum import Enum, IntEnum

from qpq_protocol.market.model import Role


class Rule(Enum):
    """A rule's number and error code. The comment beside each says what it prevents."""

    # The stream.
    FRAME_SIZE = 101, "LIMIT_EXCEEDED"  # Exhausting memory with one frame.
    FRAME_ORDER = 102, "MALFORMED"  # Garbage, or blocks that no message announced.
    SYNC_ROLE = 103, "TERMS_MISMATCH"  # Two providers, or a party where a third party was expected.
    SYNC_HISTORY = 104, "WRONG_NEGOTIATION"  # Resuming into a different past.
    TLS_SIGNER = 105, "UNTRUSTED"  # One trusted partner passing on another's messages.
    # Envelopes.
    PAYLOAD_TYPE = 201, "MALFORMED"  # A signature that was made for another purpose.
    TRUSTED = 202, "UNTRUSTED"  # A stranger who got through TLS, as every client of a CA does.
    SIGNATURE = 203, "BAD_SIGNATURE"  # Forgery, or tampering by whoever relays.
    WELL_FORMED = 204, "MALFORMED"  # Signed bytes that mean nothing, or name another sender.
    SEQUENCE = 205, "OUT_OF_ORDER"  # Replaying, skipping and reordering.
    TRANSCRIPT = 206, "WRONG_NEGOTIATION"  # Showing different pasts to different nodes.
    NEGOTIATION_ID = 207, "WRONG_NEGOTIATION"  # Messages from another negotiation.
    TURN = 208, "OUT_OF_ORDER"  # Reflection, and a party that rules in the mediator's place.
    BLOCK_LIST = 209, "LIMIT_EXCEEDED"  # Filling the disk with blocks.
    BLOCK_DIGEST = 210, "BAD_BLOCK"  # Swapping bulk data under a signed message.
    # Hellos and terms.
    HELLO = 301, "MALFORMED"  # A weak nonce, or a key lent to another certificate.
    DISTINCT = 302, "UNTRUSTED"  # One key in two roles.
    VERSION = 303, "UNSUPPORTED"
    MEDIATOR = 304, "TERMS_MISMATCH"
    TERMS_VALID = 305, "MALFORMED"
    TERMS_MEET = 306, "TERMS_MISMATCH"
    FEATURES = 307, "UNSUPPORTED"  # A term that the other side would silently ignore.
    CLOCK = 308, "TERMS_MISMATCH"  # Moving the agreement's window by lying about the time.
    # The market.
    MARKET_SIZE = 401, "LIMIT_EXCEEDED"
    CATALOGUE = 402, "BAD_MARKET"
    USERS = 403, "BAD_MARKET"  # Indices that would lead a kernel out of its arrays.
    BASELINE = 404, "BAD_MARKET"  # A no-deal statement on a baseline other than the one negotiated.
    START = 405, "BAD_MARKET"
    # Rounds.
    ROUND = 501, "OUT_OF_ORDER"
    POSITIONS = 502, "BAD_PROPOSAL"  # Indices outside the block.
    FEASIBLE = 503, "BAD_PROPOSAL"  # A policy that shows a user too many or too few items.
    REPORT = 504, "BAD_PROPOSAL"  # NaN, or a negative term that would fake a small gap.
    REBATE = 505, "BAD_PROPOSAL"  # A discount outside the agreed range.
    RULING = 506, "FALSE_RULING"  # A mediator that steers the rounds or stops them early.
    MARGINS = 507, "BAD_PROPOSAL"
    SOLUTION = 508, "BAD_PROPOSAL"
    # A tariff.
    TARIFF_SIZE = 511, "LIMIT_EXCEEDED"  # Exhausting the provider's memory with a tariff, or with a posting.
    TARIFF = 512, "BAD_MARKET"  # Indices that would lead a kernel out of its arrays.
    PLAN = 513, "BAD_PROPOSAL"  # A discount outside the agreed range, or a slack that fakes a small gap.
    TOTALS = 514, "BAD_PROPOSAL"  # Totals that no policy could have, such as a remainder that costs nothing.
    # The savings method.
    POSTING = (
        521,
        "BAD_MARKET",
    )  # Indices that would lead a kernel out of its arrays, or a cost that is no number.
    OFFER = (
        522,
        "BAD_PROPOSAL",
    )  # A share outside the agreed range, or a figure that says more than two digits.
    # The outcome.
    DECISION = 601, "FALSE_STATEMENT"  # A yes to another policy or another discount.
    STATEMENT = 602, "FALSE_STATEMENT"  # A signature on something other than what was negotiated.
    STATEMENT_SIGNATURE = 603, "BAD_SIGNATURE"  # An agreement that would not verify alone.

    def __init__(self, number: int, code: str) -> None:
        self.number = number
        self.code = code

    def require(self, holds: object, detail: str) -> None:
        """Raise unless the rule holds. `detail` says what is wrong, from public facts alone."""
        if not holds:
            raise Violation(self, detail)


class Refusal(IntEnum):
    """Why a party ends a negotiation in which nobody broke a rule. An abort has the number in place of a rule's."""

    WINDOW_ENDED = 901
    WINDOW_TAKEN = 902
    ANSWERS_USED = 903


class Violation(Exception):
    """A message broke a rule. Whoever handles it knows whose message that was."""

    def __init__(self, rule: Rule, detail: str) -> None:
        super().__init__(rule, detail)
        self.rule = rule
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.detail} (rule R{self.rule.number})"


NAMES = {Role.CP: "the provider", Role.CDN: "the CDN", Role.MEDIATOR: "the mediator"}
