"""A party's part where the CDN posts its costs: sending the catalogue, and committing to a policy."""

import hmac
from functools import cached_property
from operator import attrgetter

from qpq_protocol.compute.workers import Shards
from qpq_protocol.market.model import Allocation, Block
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.protocol.bargainer import Bargainer
from qpq_protocol.protocol.catalogue import encode_catalogue
from qpq_protocol.protocol.draft import Draft
from qpq_protocol.protocol.envelope import differing_fields, policy_commitment
from qpq_protocol.protocol.methods.posted.referee import PostedReferee
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest
from qpq_protocol.protocol.transcript import Entry
from qpq_protocol.v1 import messages_pb2 as pb


def draft_assessment(referee: PostedReferee) -> Draft:
    return Draft(pb.Message(assessment=referee.due_assessment()))


def difference(entry: Entry, due: Draft) -> str | None:
    """The name of what differs between a signed message and the same one made again, or None."""
    wrong = differing_fields(getattr(entry.message, entry.body), getattr(due.message, entry.body))
    if wrong:
        return f"{entry.body} ({', '.join(wrong)})"
    return None if due.has_blocks(entry.message.blocks) else entry.body


class PostedProvider(Bargainer):
    """A provider that solves alone, and sends only a commitment to its policy."""

    referee: PostedReferee

    @cached_property
    def baseline(self) -> Shards[Allocation]:
        return self._blocks.view(Block.baseline_policy)

    def policy_salt(self, *, of_baseline: bool) -> bytes:
        """The salt of a commitment. It follows from the inputs' salt, so that an auditor can replay it."""
        return hmac.digest(self.secrets("inputs"), b"baseline" if of_baseline else b"policy", "sha256")

    @property
    def _shown(self) -> ContentProvider:
        assert isinstance(self.mandate.shown, ContentProvider)
        return self.mandate.shown

    @cached_property
    def _blocks(self) -> Shards[Block]:
        return self.workers.hold(self._shown.blocks).map(attrgetter("public"))

    def _draft_catalogue(self) -> Draft:
        catalogue = self._shown.catalogue
        pages = list(encode_catalogue(catalogue, None))
        stated = pb.Catalogue(items=len(catalogue.items), zones=len(catalogue.zones), pages=len(pages))
        self.referee.check_catalogue_size(stated)
        stated.baseline_commitment = self._commitment(self.baseline, of_baseline=True)
        return Draft(pb.Message(catalogue=stated), pages)

    def _commitment(self, policy: Shards[Allocation], *, of_baseline: bool) -> bytes:
        digest = policy_digest(self._shown.catalogue.items, policy.view(entries_of, self._blocks), exact=True)
        return policy_commitment(self.policy_salt(of_baseline=of_baseline), digest)
