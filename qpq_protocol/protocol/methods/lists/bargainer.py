"""A party's part where both sides hold every user's list: sending the market, and valuing a policy."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from operator import attrgetter

from qpq_protocol.bargaining.party_model import PartyModel
from qpq_protocol.market.cdn import Cdn
from qpq_protocol.market.model import Block
from qpq_protocol.market.provider import ContentProvider
from qpq_protocol.market.tariff.folding import fold
from qpq_protocol.market.tariff.grouping import Grouping
from qpq_protocol.market.tariff.posting import Tariff, divisions_of
from qpq_protocol.protocol import opening
from qpq_protocol.protocol.bargainer import Appraisal, Bargainer
from qpq_protocol.protocol.catalogue import encode_catalogue
from qpq_protocol.protocol.draft import Draft
from qpq_protocol.protocol.methods.lists import blocks as codec
from qpq_protocol.protocol.methods.lists.referee import ListsReferee
from qpq_protocol.protocol.policy_digest import entries_of, policy_digest
from qpq_protocol.v1 import messages_pb2 as pb


class ListsBargainer(Bargainer):
    """The part that DCR's bargainer and CCR's have in common."""

    referee: ListsReferee

    @cached_property
    def model(self) -> PartyModel:
        """This party's model of the market, from the data that it negotiates on."""
        model = self._model(self.mandate.shown)
        if self.mandate.choices.min_gain:
            self._require_workable_minimum(model.baseline_utility)
        return model

    @cached_property
    def true_model(self) -> PartyModel:
        return self._model(self.mandate.party) if self.mandate.noisy_copy else self.model

    @property
    def baseline_utility(self) -> float:
        return self.true_model.baseline_utility

    def appraise(self) -> Appraisal:
        market, truth = self.referee.decoded, self.true_model
        at = market.policy, market.discount, self.model.placement(self.referee.policy_round)
        shown = self.model.gain(*at)
        gain = shown if truth is self.model else truth.gain(*at)
        acceptable = truth.problem.meets_floors(market.policy) and self._believes_baseline()
        if 0 < gain <= truth.least_gain:
            acceptable = False
            self.notes.append(
                "This side declined, since refilling its caches without a deal would save it more."
            )
        return Appraisal(gain, shown, self.model.baseline_utility, acceptable)

    def _believes_baseline(self) -> bool:
        """Whether the CDN's observed traffic, if it has any, bears out the declared baseline.

        Single titles are too sparse to compare, so the CDN sums the baseline as a tariff would.
        """
        cdn, market, network = self.mandate.party, self.referee.decoded, self.true_model.network
        if not (self.mandate.observed and isinstance(cdn, Cdn) and network):
            return True
        tariff = Tariff.of(Grouping.of(divisions_of(cdn, market.catalogue, network)), network)
        totals = fold(market.blocks, market.baseline, tariff, market.catalogue.sizes, least=1).totals
        return self._meters_allow(market.catalogue, tariff, totals)

    def _draft_market(self) -> Draft:
        provider, start = self.mandate.shown, self.mandate.start
        assert isinstance(provider, ContentProvider)
        catalogue = provider.catalogue
        blocks = self.workers.hold(provider.blocks).map(attrgetter("public"))
        pages = list(encode_catalogue(catalogue, provider.direct if self.referee.terms.caching else None))
        shapes = blocks.map(attrgetter("users", "candidates"))
        market = pb.Market(
            items=len(catalogue.items),
            zones=len(catalogue.zones),
            catalogue_pages=len(pages),
            warm_start=bool(start),
            shapes=[pb.BlockShape(users=users, candidates=count) for users, count in shapes],
        )
        self.referee.check_market_size(market)
        baseline = blocks.map(Block.baseline_policy).map(entries_of, blocks)
        market.baseline_digest = policy_digest(catalogue.items, baseline)
        encoded: list[Iterable[bytes]] = [pages, blocks.map(codec.encode_users)]
        if start:
            opening.check_features({"warm-start"}, self.referee.hellos)
            encoded.append(self.workers.hold(start()).view(codec.encode_start))
        self.referee.own_blocks = blocks
        return Draft(pb.Message(market=market), chain(*encoded))

    def _replay_market(self, said: pb.Message) -> str | None:
        """Make the market again, and return "market" if it differs from what was said.

        A warm start is the provider's free choice, and is taken as it was sent.
        """
        due = self._draft_market()
        due.message.market.warm_start = said.market.warm_start
        listed = said.blocks[: said.market.catalogue_pages + len(said.market.shapes)]
        return None if due.message.market == said.market and due.has_blocks(listed) else "market"

    def _model(self, party: ContentProvider | Cdn) -> PartyModel:
        market, solver = self.referee.decoded, self.mandate.choices.solver
        return PartyModel(
            party, market.terms, market.catalogue, market.direct, market.blocks, self.workers, solver
        )
