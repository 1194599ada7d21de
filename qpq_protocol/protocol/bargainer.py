"""What a method must supply for a party: its messages, their replay, and its gain from the result."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Catalogue
from qpq_protocol.market.tariff.baseline_check import check_baseline
from qpq_protocol.market.tariff.posting import Tariff
from qpq_protocol.market.tariff.totals import Totals
from qpq_protocol.outcome import share
from qpq_protocol.protocol.draft import Draft, Secrets
from qpq_protocol.protocol.envelope import gain_commitment
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.method import MethodReferee
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


class Appraisal(NamedTuple):
    """What the policy on the table is worth to a party, in money."""

    gain: float
    """The gain on its true data."""
    shown_gain: float
    """The gain on the data that it negotiated on."""
    shown_utility: float
    """Its profit without a deal, on that same data."""
    acceptable: bool
    """Whether the policy meets all of its conditions other than a gain."""


class Bargainer(ABC):
    """One party's part in one method. It holds no key, so an auditor can run it too."""

    referee: MethodReferee

    def __init__(self, mandate: Mandate, workers: Workers, secrets: Secrets) -> None:
        self.mandate, self.workers, self.secrets = mandate, workers, secrets
        self.role = mandate.choices.role
        self.gain = 0.0
        """The true gain, in money, from the policy that was put to this party."""
        self.disclosed = 0.0, 0.0
        """The gain and the baseline utility that its disclosure was made from."""
        self.notes: list[str] = []
        """Private explanations of its decision."""
        self.replayed_proposals = 0
        self.unreplayed: list[str] = []
        """Sentences on what a replay had to take as it was sent."""

    @property
    @abstractmethod
    def baseline_utility(self) -> float | None:
        """This party's true profit without a deal, if the negotiation has let it know."""

    @abstractmethod
    def draft(self, state: MethodState) -> Draft:
        """The message that is due from this party."""

    @abstractmethod
    def recall(self, entry: Entry) -> None:
        """Catch up with a message that this party signed before a restart."""

    @abstractmethod
    def replay(self, entry: Entry, blocks: Sequence[bytes]) -> str | None:
        """Make one of this party's messages again. Returns the name of what differs, or None."""

    @abstractmethod
    def appraise(self) -> Appraisal: ...

    def decide(self) -> pb.Decision:
        """Decide on the policy on the table. Whatever the rulings said, it says yes only if it finds its own gain."""
        worth, table = self.appraise(), self.referee.on_the_table()
        assert table
        self.gain, self.disclosed = worth.gain, (max(worth.shown_gain, 0.0), worth.shown_utility)
        if not (self._is_enough(worth.gain) and worth.acceptable):
            return pb.Decision(accept=False)
        return pb.Decision(accept=True, gain=self._disclosure(), **table._asdict())

    def for_replay(self) -> dict[str, object]:
        """What a replay needs beside this party's tables, as JSON."""
        return self.mandate.choices.for_replay()

    def take_from_replay(self, stored: Mapping[str, Any], source: object) -> None:  # noqa: B027 (optional)
        """Take up what `for_replay` has stored in `source`, beyond the choices."""

    def _is_enough(self, gain: float) -> bool:
        return gain > 0 and gain >= self.mandate.choices.min_gain * (self.baseline_utility or 0.0)

    def _meters_allow(self, catalogue: Catalogue, tariff: Tariff, totals: Totals) -> bool:
        """Whether the baseline in `totals` can be true, by the CDN's observed traffic if it has any."""
        if not self.mandate.observed:
            return True
        check = check_baseline(self.mandate.observed, catalogue, tariff, totals)
        self.notes += check.notes
        return not check.contradicted

    def _require_workable_minimum(self, baseline_utility: float) -> None:
        if self.mandate.choices.min_gain and baseline_utility <= 0:
            raise InputError("min_gain cannot work: it is a share of a baseline utility that is not positive")

    def _disclosure(self) -> pb.Gain:
        gain, utility = self.disclosed
        match form := self.mandate.method.disclosure(self.mandate.choices):
            case "commitment":
                return pb.Gain(commitment=gain_commitment(self.secrets("gain"), gain, utility))
            case "absolute":
                return pb.Gain(absolute=gain)
            case "relative":
                return pb.Gain(relative=share(gain, utility))
            case _:
                assert_never(form)
