"""Judging CCR's messages."""

from collections.abc import Mapping, Sequence
from typing import assert_never

from qpq_protocol.compute.workers import Shards, Workers
from qpq_protocol.market.model import Margins, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol.manifest import check_block_list
from qpq_protocol.protocol.method import PROVEN
from qpq_protocol.protocol.methods.ccr.method import CcrBody
from qpq_protocol.protocol.methods.lists.referee import POLICY_BYTES, ListsReferee
from qpq_protocol.protocol.rules import Rule
from qpq_protocol.protocol.states import MethodState, When
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

_MARGINS_BYTES = 24


class CcrReferee(ListsReferee):
    """Checks the margins that this node may see, and the form of the solution."""

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.margins: dict[Role, Shards[Margins]] = {}

    def prepare(self, state: MethodState) -> None:
        """Do nothing, since no work can be done ahead."""

    def check_blocks(self, entry: Entry) -> None:
        match body := CcrBody(entry.body):
            case CcrBody.MARKET:
                self._check_market_blocks(entry)
            case CcrBody.MARGINS:
                self._check_user_blocks(entry, _MARGINS_BYTES)
            case CcrBody.SOLUTION if entry.message.solution.reason == pb.REASON_CONVERGED:
                self._check_user_blocks(entry, POLICY_BYTES)
            case CcrBody.SOLUTION:
                check_block_list(entry)
            case _:
                assert_never(body)

    def blocks_go_to(self, entry: Entry, node: Role) -> bool:
        match body := CcrBody(entry.body):
            case CcrBody.MARKET | CcrBody.SOLUTION:
                return True
            case CcrBody.MARGINS:
                return node in (entry.sender, Role.MEDIATOR)
            case _:
                assert_never(body)

    def accept(self, entry: Entry, blocks: Sequence[bytes]) -> When:
        match body := CcrBody(entry.body):
            case CcrBody.MARKET:
                Rule.START.require(not entry.message.market.warm_start, "CCR has no rounds to start warm")
                self._take_market(entry.message.market, blocks)
            case CcrBody.MARGINS:
                if self.workers and blocks:
                    self.margins[entry.sender] = self.decoded.decode_margins(entry.sender, blocks)
            case CcrBody.SOLUTION:
                return self._take_solution(entry.message.solution, blocks)
            case _:
                assert_never(body)
        return When.ALWAYS

    def _take_solution(self, solution: pb.Solution, blocks: Sequence[bytes]) -> When:
        Rule.SOLUTION.require(solution.reason in PROVEN, "the solution gives a reason that CCR cannot have")
        self.reason = solution.reason
        if solution.reason != pb.REASON_CONVERGED:
            return When.NO_DEAL
        low, high = self.terms.discount_range
        Rule.SOLUTION.require(
            low <= solution.discount <= high, "the solution's discount is outside the range"
        )
        if self.workers:
            self.decoded.policy, self.decoded.discount = self.decoded.decode_policy(blocks), solution.discount
        return When.POLICY
