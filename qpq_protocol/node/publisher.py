"""A node's results: written out of sight before it signs, and put in place once both parties have."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qpq_protocol._util.folder import AGREEMENT
from qpq_protocol.audit.agreement import Agreement
from qpq_protocol.audit.journal import SIGNED, Journal
from qpq_protocol.audit.result import load_result, save_result
from qpq_protocol.errors import InputError
from qpq_protocol.market.model import Role
from qpq_protocol.outcome import Outcome
from qpq_protocol.progress import activity
from qpq_protocol.protocol.negotiation import Negotiation

Conclude = Callable[[Outcome, Path], Outcome]
"""Writes a node's files into a folder, and adds what the node knows to the public outcome."""

_UNSEALED = (
    "The agreement verifies alone, but the log is not sealed, because this side's key has changed since it "
    "signed. To seal it, resume in this folder with the earlier identity."
)


class Publisher:
    """Writes a node's results out of sight before it signs, and puts them in place once both parties have.

    Because the results are on disk before the signature is, a signed folder can be finished without tables.

    Args:
        conclude: None if the tables are not at hand.
        with_policy: Whether an outcome that is read back from disk is to hold the policy.
    """

    def __init__(
        self,
        journal: Journal,
        negotiation: Negotiation,
        role: Role,
        conclude: Conclude | None,
        *,
        with_policy: bool,
    ) -> None:
        self._journal, self._negotiation, self._role = journal, negotiation, role
        self._conclude, self._with_policy = conclude, with_policy
        self._outcome: Outcome | None = None

    def stage(self) -> None:
        """Write the results, once the statement is complete. A second call does nothing."""
        if self._outcome or not self._conclude:
            return
        public = Agreement(self._negotiation.statement.SerializeToString(), {}, {}).outcome
        with activity("Writing the results"), self._journal.staging() as folder:
            outcome = self._conclude(public, folder)
            save_result(folder, self._role, outcome)
        self._outcome = outcome

    def publish(self) -> Outcome:
        """Put the results and the agreement in place, and seal the log."""
        journal = self._journal
        if not journal.ending:
            self.stage()
            journal.publish(Agreement.of(self._negotiation).encode())
            if not journal.is_staged:  # Release 0.1 wrote the results only after the last signature.
                raise InputError(
                    f"{journal.folder / AGREEMENT} is signed by both parties. This side's other results can be "
                    "written only from the tables and settings with which that negotiation began: resume with those"
                )
            if journal.can_seal:
                journal.seal(SIGNED)
        outcome = self._outcome or load_result(
            journal.folder, with_policy=self._with_policy, with_ranker=True
        )
        return outcome if journal.ending else replace(outcome, notes=(*outcome.notes, _UNSEALED))
