"""Whatever the referee accepts under savings must be safe to use: python -m fuzz.postings -max_total_time=600

An input replaces the sizes in a real catalogue, or the table of a real posting, whose stated size is put right. If both
are accepted, a provider must be able to answer the posting, and a settlement must give a rebate that is a number.
"""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

from fuzz.samples import run
from qpq_protocol import Terms
from qpq_protocol.bargaining.savings.search import answer_posting
from qpq_protocol.compute.workers import Threads
from qpq_protocol.conformance.market import OBSERVED, PRICE, THRONG, SampleMarket
from qpq_protocol.market.deliveries import Deliveries
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.posting import Posting, meter
from qpq_protocol.protocol.catalogue import amounts
from qpq_protocol.protocol.envelope import parse
from qpq_protocol.protocol.methods.savings.blocks import decode_posting, encode_posting, size_of
from qpq_protocol.protocol.methods.savings.rounded import is_rounded, rounded_down
from qpq_protocol.protocol.packing import pack_doubles
from qpq_protocol.protocol.rules import Rule, Violation
from qpq_protocol.v1.blocks_pb2 import PostingTable

SIZES, TABLE = range(2)

folder, workers = Path(tempfile.mkdtemp(prefix="qpq-fuzz-")), Threads(1)
market = SampleMarket(folder / "market", THRONG)
catalogue, deliveries = market.provider.catalogue, Deliveries.load(market.folder / OBSERVED)
honest = encode_posting(Posting.of(meter(market.cdn, catalogue, deliveries))).SerializeToString()


def target(data: bytes) -> None:
    if not data:
        return
    part, content = data[0] % 2, data[1:]
    encoded = content if part == TABLE else honest
    try:
        sizes = (
            catalogue.sizes
            if part == TABLE
            else amounts(content, len(catalogue.items), Rule.CATALOGUE, "sizes")
        )
        size = size_of(parse(PostingTable, encoded, Rule.POSTING))
        posting = decode_posting([encoded], size, replace(catalogue, sizes=sizes))
    except Violation:
        return
    metered = Metered.of(deliveries, posting.catalogue, posting.links, posting.reference)
    if not all(math.isfinite(math.fsum(parts)) for parts in metered.against(posting.reference, PRICE)):
        raise AssertionError("the saving or the volume margin is no number")
    if part == TABLE:
        answer = answer_posting(market.provider, posting, Terms(PRICE, savings_share=(0.3, 0.9)), workers)
        if answer.agreed and not (min(answer.gains) > 0 and is_rounded(rounded_down(answer.worth.saving))):
            raise AssertionError("the offer would be a loss, or would break a rule")


if __name__ == "__main__":
    run(target, [bytes([SIZES]) + pack_doubles(catalogue.sizes), bytes([TABLE]) + honest], folder)
