"""What a method must supply: its description, and a referee for its own messages.

Nothing here needs compiled code, so that a log without blocks verifies quickly. `bargainer` has the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.market.findings import Findings
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.choices import Choices, Disclosure, MethodName, Refusals
from qpq_protocol.protocol.states import MethodState, Transition, When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

if TYPE_CHECKING:
    from qpq_protocol.market.cdn import Cdn
    from qpq_protocol.market.provider import ContentProvider

CANNOT_GAIN = {Role.CP: pb.REASON_CP_CANNOT_GAIN, Role.CDN: pb.REASON_CDN_CANNOT_GAIN}
PROVEN = {pb.REASON_CONVERGED, pb.REASON_NO_COMMON_GAIN, *CANNOT_GAIN.values()}
"""The reasons that come with a proof: that the policy is fair, or that no deal exists."""

_GAINS = {
    "relative": "its gain, as a share of its profit without a deal",
    "absolute": "its gain, in money",
    "commitment": "a salted digest of its gain",
}


class PrivacyStatement(NamedTuple):
    """What one party's choices let out, in words."""

    crosses: list[str]
    stays: list[str]
    caveat: str


class Method(ABC):
    """One way of finding the policy, as far as it can be described without a negotiation."""

    name: ClassVar[MethodName]
    summary: ClassVar[str]
    """A few words for a reader of a report."""
    wire: ClassVar["pb.Method.ValueType"]
    features: ClassVar[frozenset[str]]
    """The features that every hello must list."""
    transitions: ClassVar[tuple[Transition, ...]]
    """Its rows of the table. The first is the provider's description of the market."""
    format_version: ClassVar[int]
    """The oldest version of the log and the agreement that can show its messages."""
    sends_lists: ClassVar[bool]
    """Whether every user's list of candidates crosses the wire."""
    keeps_blocks: ClassVar[bool]
    """Whether every node keeps the blocks, asked or not."""
    has_rounds: ClassVar[bool] = False
    """Whether the parties exchange proposals, which a warm start can begin from."""
    posts_costs: ClassVar[bool] = False
    """Whether the CDN posts its costs. The policy then never crosses, and what is signed is a commitment to it."""
    shares_savings: ClassVar[bool] = False
    """Whether the rebate is a share of the metered saving, and not a discount."""
    answer_state: ClassVar[MethodState | None] = None
    """The state in which the provider answers costs that the CDN has posted, if it ever does."""
    answers_per_day: ClassVar[int | None] = None
    """How many such answers a serving provider gives one partner, unless its limits say otherwise."""
    fairness_rests_on: ClassVar[str]
    """Whose unchecked word it is that the policy is the fair one."""

    def check(self, choices: Choices) -> None:
        """Raise an `InputError` that names every choice that cannot work."""
        is_share = choices.terms.savings_share is not None
        refusals = choices.refusals() | self._refusals(choices)
        refusals |= {
            f"the method {self.name} pays a discount: a savings share needs --method savings (method=)": (
                is_share and not self.shares_savings
            ),
            f"the method {self.name} pays no discount: give --savings-share (savings_share=) in its place": (
                self.shares_savings and not is_share
            ),
            "observed traffic is the CDN's to give, except under the savings method": (
                choices.observed is not None and choices.role is Role.CP and not self.shares_savings
            ),
        }
        if problems := [problem for problem, applies in refusals.items() if applies]:
            raise InputError(*problems)

    def privacy(self, choices: Choices) -> PrivacyStatement:
        crosses, stays, caveat = self._privacy(choices)
        first = "this side's certificate, terms and limits, and a salted digest of its tables"
        return PrivacyStatement(
            [first, *crosses, f"with a deal, {_GAINS[self.disclosure(choices)]}"],
            [*stays, "min_gain"],
            caveat,
        )

    def disclosure(self, choices: Choices) -> Disclosure:
        """The form in which a party with these choices states its gain."""
        return choices.disclose

    def preflight(  # noqa: B027 (a method may have nothing to add)
        self,
        choices: Choices,
        party: "ContentProvider | Cdn",
        catalogue: Catalogue | None,
        findings: Findings,
    ) -> None:
        """Add what `qpq check` should say under this method alone. A CDN may know the provider's catalogue."""

    @abstractmethod
    def check_hellos(self, hellos: Mapping[Role, pb.Hello]) -> None:
        """Raise a `TermsError` if a party must not even name this method to these nodes."""

    @abstractmethod
    def check_terms(self, terms: Terms, host: Role) -> None:
        """Raise a `Violation` if the method cannot run on the joint terms, with that node as the mediator."""

    @abstractmethod
    def _refusals(self, choices: Choices) -> Refusals: ...

    @abstractmethod
    def _privacy(self, choices: Choices) -> PrivacyStatement: ...


class OnTheTable(NamedTuple):
    """The policy digest, and the discount or the share, that an accepting decision must quote."""

    policy_digest: bytes
    discount: float = 0.0
    savings_percent: int = 0


class MethodReferee(ABC):
    """Judges one method's messages in one negotiation. Without `workers`, it does so without their blocks."""

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        self.terms, self.hellos, self.workers = terms, hellos, workers
        self.rulings: list[pb.Ruling] = []
        self.reason = pb.REASON_UNSPECIFIED
        """Why the method ended, once it has."""
        self.baseline_digest = b""
        """What the statement names as the policy after no deal."""

    @property
    def policy_round(self) -> int:
        """The round whose policy would be signed, or 0."""
        return self.rulings[-1].best_round if self.rulings else 0

    @abstractmethod
    def check_blocks(self, entry: Entry) -> None:
        """Refuse a message whose list of blocks is wrong or too large, before any of them is received."""

    @abstractmethod
    def blocks_go_to(self, entry: Entry, node: Role) -> bool:
        """Whether that node may see the message's blocks."""

    @abstractmethod
    def accept(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        """Judge the content of a message that came in its turn."""

    @abstractmethod
    def prepare(self, state: MethodState) -> None:
        """Do any work that judging the next message will need. A node calls this while it waits."""

    @abstractmethod
    def on_the_table(self) -> OnTheTable | None:
        """What a yes must quote, once the method has found a policy. None if that is unknown without the blocks."""
