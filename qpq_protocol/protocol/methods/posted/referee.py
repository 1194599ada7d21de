"""Judging the catalogue, and the size of what the CDN posts."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

from qpq_protocol.compute.workers import Workers
from qpq_protocol.limits import MAX_BLOCK_BYTES, MAX_TARIFF_SIZE
from qpq_protocol.market.model import Catalogue, Role
from qpq_protocol.market.terms import Terms
from qpq_protocol.protocol import manifest
from qpq_protocol.protocol.catalogue import decode_catalogue
from qpq_protocol.protocol.method import PROVEN, MethodReferee
from qpq_protocol.protocol.rules import NAMES, Rule
from qpq_protocol.protocol.states import MethodState
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb

ANSWER_REASONS = (*PROVEN, pb.REASON_CP_DECLINED, pb.REASON_ROUND_LIMIT)
"""The reasons that a plan or an offer may give."""


class PostedReferee(MethodReferee):
    """The part that the referees of the tariff and of the savings method have in common.

    `catalogue` comes from blocks, so only a referee with workers has it.
    """

    def __init__(self, terms: Terms, hellos: Mapping[Role, pb.Hello], workers: Workers | None) -> None:
        super().__init__(terms, hellos, workers)
        self.catalogue: Catalogue
        self._zones = 0

    def prepare(self, state: MethodState) -> None:
        """Do nothing, since no work can be done ahead."""

    def blocks_go_to(self, entry: Entry, node: Role) -> bool:
        return True

    @abstractmethod
    def due_assessment(self) -> pb.Assessment:
        """The assessment that every node must compute."""

    def check_catalogue_size(self, stated: pb.Catalogue) -> None:
        manifest.check_catalogue_size(stated.items, stated.zones, stated.pages)
        manifest.check_counts({"items": stated.items, "zones": stated.zones}, stated.pages, self.hellos)

    def check_posted_size(self, what: str, size: int) -> None:
        """Hold a tariff or a posting against every node's limit."""
        limits = {f"{NAMES[role]}'s max_tariff_size": h.limits.tariff_size for role, h in self.hellos.items()}
        for whose, limit in limits.items():
            Rule.TARIFF_SIZE.require(size <= min(limit, MAX_TARIFF_SIZE), too_large(what, size, whose, limit))

    def _check_catalogue_blocks(self, entry: Entry) -> None:
        stated = entry.message.catalogue
        self.check_catalogue_size(stated)
        manifest.check_block_list(entry, first=stated.pages)
        manifest.check_catalogue_pages(entry, stated.items, stated.zones, stated.pages)

    def _take_catalogue(self, stated: pb.Catalogue, blocks: Sequence[bytes]) -> None:
        Rule.BASELINE.require(
            len(stated.baseline_commitment) == 32, "the baseline's commitment is not 32 bytes"
        )
        self.baseline_digest, self._zones = stated.baseline_commitment, stated.zones
        if self.workers:
            self.catalogue, _ = decode_catalogue(blocks, stated.items, stated.zones, caching=False)


def too_large(what: str, size: int, whose: str, limit: int) -> str:
    """Say that a tariff or a posting is past a limit, and whether raising that limit can help."""
    if size <= MAX_TARIFF_SIZE:
        return f"the {what} has {size:,} entries, and {whose} is {limit:,}"
    cure = (
        "Use --method savings, which lists what each cache holds only once"
        if what == "tariff"
        else "Post fewer caches"
    )
    return (
        f"the {what} has {size:,} entries, and the protocol's limit is {MAX_TARIFF_SIZE:,}, which no setting "
        f"raises. {cure}"
    )


def in_pieces(encoded: bytes) -> list[bytes]:
    """One encoded message as blocks."""
    return [encoded[start : start + MAX_BLOCK_BYTES] for start in range(0, len(encoded), MAX_BLOCK_BYTES)]


def check_pieces(entry: Entry, most_bytes: int) -> None:
    """Bound the number and the size of blocks that are the pieces of one encoded message."""
    listed, most_bytes = entry.message.blocks, most_bytes + manifest.OVERHEAD
    manifest.check_block_list(entry, first=min(len(listed), 1 + (most_bytes >> 20)))
    Rule.BLOCK_LIST.require(
        sum(block.size for block in listed) <= most_bytes, f"the {entry.body} lists a block that is too large"
    )
