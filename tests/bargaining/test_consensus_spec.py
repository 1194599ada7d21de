"""docs/spec/arithmetic.md in plain Python, as a second implementation would write it."""

import hashlib
import math
import struct
from dataclasses import astuple, replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from qpq_protocol.bargaining.distributed.consensus import Start
from qpq_protocol.bargaining.distributed.pace import Arithmetic
from qpq_protocol.bargaining.distributed.stopping import Report, StoppingRule
from qpq_protocol.market.model import Role
from qpq_protocol.market.terms import Terms
from tests.bargaining.sitting import Sitting, dense, erratic_offer
from tests.markets import PRICE, VARIANTS, random_market
from tests.realistic import realistic_market


def add(terms):
    total = 0.0
    for term in terms:
        total += term
    return total


def clamp(x, a, b):
    return min(max(x, a), b)


def bounded(x):
    return clamp(x, 2.0**-100, 2.0**40)


def proved(v):
    return math.inf if math.isnan(v) else v if v > 0 else 0.0


class Page:
    """The state, with one object for each user and each candidate."""

    def __init__(self, blocks, sizes, terms, start, anchored=False):
        self.anchored, self.r, self.was_steady, self.lowest = anchored, None, False, [math.inf]
        self.terms, self.warm, self.n, self.blocks = terms, start is not None, 0, []
        for block in blocks:
            users = []
            for u in range(block.users):
                row = [
                    SimpleNamespace(at=at, size=float(sizes[block.items[at]]), base=int(block.baseline[at]))
                    for at in range(block.offsets[u], block.offsets[u + 1])
                ]
                users.append(SimpleNamespace(rate=float(block.rates[u]), slots=int(block.slots[u]), row=row))
            self.blocks.append(users)
        self.low, self.high = terms.discount_range
        self.half = (self.high - self.low) / 2
        rates = self.users(lambda u: u.rate) or 1.0
        volume = self.users(lambda u: u.rate * u.slots * max(c.size for c in u.row))
        self.limit = self.half * (terms.price * volume)
        if not 2.0**-300 <= self.limit <= 2.0**300:
            self.limit = 0.0

        self.x, self.z, self.k = 0.0, 0.0, terms.fixed_penalty or bounded(4 * self.half)
        for b, users in enumerate(self.blocks):
            for index, u in enumerate(users):
                u.share = u.rate / rates
                own = float(start[b].penalties[index]) if start else max(u.share, 2.0**-100)
                u.q = terms.fixed_penalty or own
                for c in u.row:
                    c.X, c.Z = float(c.base), 0.0
        if start:
            self.put("X", [(s.policy.positions, s.policy.probabilities) for s in start])
            self.put("Z", [(s.duals.positions, s.duals.values) for s in start])
            if self.limit:
                self.x = clamp(add(s.rebate for s in start), -1.0, 1.0)
                self.z = add(s.rebate_dual for s in start)

    def users(self, term):
        return add(add(term(u) for u in users) for users in self.blocks)

    def candidates(self, term):
        return add(add(term(u, c) for u in users for c in u.row) for users in self.blocks)

    def each(self):
        return [(u, c) for users in self.blocks for u in users for c in u.row]

    def put(self, name, vectors):
        for users, (positions, values) in zip(self.blocks, vectors, strict=True):
            given = dict(zip(positions.tolist(), values.tolist(), strict=True))
            for c in (c for u in users for c in u.row):
                setattr(c, name, given.get(c.at, 0.0))

    def round(self, cp, cdn):
        """Returns the room, the discount, the witness and the ruling's numbers."""
        self.n += 1
        stiffen, anchor = 4, False
        if self.terms.fixed_penalty:
            relax, ease, discord, drift, loosen, adapt = 0.0, 1, None, None, None, False
        elif self.warm and not self.r and self.n <= 6:
            relax, ease, discord, drift, loosen, adapt = 0.5, 0.125, 8, 0.5, 0.125, True
        elif self.r and self.n <= self.r + 16:
            relax, ease, discord, drift, loosen, adapt, anchor = 0.0, 0.125, 1, 4, 0.25, True, True
        elif self.r and self.n <= 128:
            relax, ease, discord, drift, stiffen, loosen, adapt, anchor = 0.25, 1, 2, 8, 2, 0.5, True, True
        else:
            relax, ease, discord, drift, loosen = 0.25, 1, 2, 8, 0.25
            adapt = self.n <= 32 or (self.n <= 512 and self.n % 4 == 0)
        self.put("Y", [(part.positions, part.probabilities) for part in cp.policy])
        self.put("N", [(part.positions, part.probabilities) for part in cdn.policy])
        y, m = (offer.rebate / self.limit if self.limit else 0.0 for offer in (cp, cdn))
        full = self.terms.price * self.candidates(lambda u, c: u.rate * c.size * c.Y * (1 - c.base))
        room = self.half * full if self.limit else 0.0
        discount = clamp((self.low + self.high) / 2 + (cp.rebate / full if full else 0), self.low, self.high)

        for u, c in self.each():
            c.Z = c.Z + relax * ease * u.q * (c.Y - c.X)
        self.z = self.z + relax * self.k * (y - self.x)
        witness = [c.Z + (1 - relax) * ease * u.q * (c.Y - c.X) for u, c in self.each()]
        witness.append((self.z + (1 - relax) * self.k * (y - self.x)) / self.limit if self.limit else 0.0)

        for u, c in self.each():
            c.Z = c.Z + u.q * (c.Y - c.N)
        self.z = self.z + self.k * (y - m)
        everyone = [u for users in self.blocks for u in users]
        for u in everyone:
            u.apart = add((c.Y - c.N) * (c.Y - c.N) for c in u.row)
            u.moved = add((c.N - c.X) * (c.N - c.X) for c in u.row)
        primal = math.sqrt(self.users(lambda u: u.apart))
        dual = math.sqrt(self.users(lambda u: u.q * u.q * u.moved))
        dispute = self.candidates(lambda u, c: c.Z * (c.Y - c.N)) + self.z * (y - m)

        for u in everyone if anchor else ():
            rise = max(0.0, *(c.Y - c.N for c in u.row if c.base))
            for c in u.row:
                c.Z = c.Z - u.q * rise if c.Y > 0 or c.N > 0 else c.Z

        def factor(a, b):
            return 1 if a + b <= 2.0**-40 else stiffen if a > discord * b else loosen if b > drift * a else 1

        if adapt:
            growth = 2 / clamp(2 - dispute, 0.5, 8)
            for _, c in self.each():
                c.Z = c.Z * growth
            self.z = self.z * growth
            for u in everyone:
                u.q = bounded(max(u.q * factor(u.apart, u.moved) * growth, u.share * 2.0**-16))
            grown = self.k * factor((y - m) * (y - m), (m - self.x) * (m - self.x)) * growth
            self.k = bounded(max(grown, 4 * self.half * 2.0**-16))
            if self.r:
                for u in everyone:
                    u.q = bounded(min(u.q, max(16 * max(abs(c.Z) for c in u.row), u.share)))
                self.k = bounded(min(self.k, max(16 * abs(self.z), 4 * self.half)))

        for _, c in self.each():
            c.X = c.N
        self.x = m
        penalty = self.terms.fixed_penalty or bounded(self.users(lambda u: u.q) / len(everyone))
        digests = b""
        for users in self.blocks:
            kept = [c for u in users for c in u.row if c.Z != 0]
            packed = [struct.pack("<i", c.at) for c in kept] + [struct.pack("<d", c.Z) for c in kept]
            digests += hashlib.sha256(b"".join(packed)).digest()
        self.lowest.append(min(self.lowest[-1], proved(cp.report.slack + cdn.report.slack)))
        was_steady, self.was_steady = self.was_steady, adapt and 1.375 < growth < 4
        grows = self.n >= 4 and was_steady and self.was_steady
        stays = self.n >= 24 and self.lowest[self.n] >= self.lowest[self.n - 8] / 4
        if self.anchored and adapt and not self.r and (grows or stays):
            self.r, self.x, self.z, self.k = self.n, 0.0, 0.0, bounded(4 * self.half * 16)
            for u, c in self.each():
                u.q, c.X, c.Z = bounded(u.share * 16), float(c.base), 0.0
        return room, discount, witness, (primal, dual, penalty, hashlib.sha256(digests).digest())


def verdicts(terms, reports):
    best, lowest = 0, math.inf
    for n, (cp, cdn) in enumerate(reports, 1):
        gap = proved(cp.slack + cdn.slack)
        scale = 2 * math.sqrt(cp.leverage * cdn.leverage) if cp.leverage > 0 and cdn.leverage > 0 else 0
        bound = math.inf if scale in (0, math.inf) else proved((cp.reach + cdn.reach) / scale)
        if gap < lowest:
            best, lowest = n, gap
        cases = {
            "agree": gap <= terms.tolerance,
            "no_deal": bound <= min(terms.tolerance, 1e-4),
            "round_limit": n >= terms.max_rounds,
            "continue": True,
        }
        yield n, gap, bound, next(name for name, applies in cases.items() if applies), best


def assert_same_bits(sitting, offers, start=None):
    page = Page(
        sitting.blocks, sitting.sizes, sitting.terms, start, sitting.arithmetic is Arithmetic.ANCHORED
    )
    consensus = sitting.new_consensus(start)
    for cp, cdn in offers:
        room, discount, witness, ruling = page.round(cp, cdn)
        assert (consensus.rebate_limit, consensus.rebate_room(cp.policy)) == (page.limit, room)
        assert consensus.discount(cp) == discount
        seen = [consensus.witness((cp.policy, cp.rebate))]
        consensus.take(Role.CP, cp)
        for duals, rebate_dual in [*seen, consensus.witness(None)]:
            parts = [dense(b, d.positions, d.values) for b, d in zip(sitting.blocks, duals, strict=True)]
            assert [*np.concatenate(parts), rebate_dual] == witness
        consensus.take(Role.CDN, cdn)
        assert astuple(consensus.advance()) == ruling
    return page


@pytest.fixture(params=Arithmetic)
def arithmetic(request):
    return request.param


def small(seed, terms, arithmetic):
    market = random_market(seed, users=7, items=14, **VARIANTS["everything"])
    return Sitting(*market, terms, users_a_block=3, arithmetic=arithmetic)


TERMS = [
    Terms(PRICE, 0.3),
    Terms(PRICE, (0.07, 0.41)),
    Terms(PRICE, (0.07, 0.41), fixed_penalty=0.003),
]


@pytest.mark.parametrize("terms", TERMS)
def test_the_page_gives_the_same_bits_for_honest_offers(terms, arithmetic):
    sitting = small(1, terms, arithmetic)
    assert_same_bits(sitting, [(played.cp, played.cdn) for played in islice(sitting.play(), 45)])


@pytest.mark.parametrize("terms", TERMS)
def test_the_page_gives_the_same_bits_from_a_start(terms, arithmetic):
    sitting = small(2, terms, arithmetic)
    list(islice(sitting.play(), 3))
    state = sitting.consensus
    start = [Start(*part, 0.4, 0.3) for part in zip(state.centre, state.duals, state.penalties, strict=True)]
    offers = [(played.cp, played.cdn) for played in islice(sitting.play(start=start), 30)]
    assert_same_bits(sitting, offers, start)


def test_the_page_gives_the_same_bits_for_erratic_offers_past_the_end_of_adaptation(arithmetic):
    sitting, random = small(3, TERMS[1], arithmetic), np.random.default_rng(0)
    offers = [[erratic_offer(sitting, random) for _ in range(2)] for _ in range(20)]
    assert_same_bits(sitting, [offers[index] for index in np.sort(random.integers(0, 20, 520))])


def test_the_page_gives_the_same_bits_on_a_thin_deal(arithmetic):
    market = realistic_market(2, thin=True, users=20, discount=(0.05, 0.2), cohorts=True)
    sitting = Sitting(*market, users_a_block=8, arithmetic=arithmetic)
    page = assert_same_bits(sitting, [(played.cp, played.cdn) for played in islice(sitting.play(), 40)])
    assert page.r in (range(4, 24) if arithmetic is Arithmetic.ANCHORED else [None])


def test_the_page_gives_the_same_verdicts():
    random, seen = np.random.default_rng(0), set()
    odd = [0.0, -0.0, -1.0, math.inf, math.nan, 1e308, 5e-324]

    def number():
        return odd[random.integers(len(odd))] if random.random() < 0.2 else 10 ** random.uniform(-6, 2)

    for tolerance in (1e-2, 1e-5):
        terms = replace(TERMS[0], tolerance=tolerance, max_rounds=300)
        reports = [[Report(number(), number(), number()) for _ in range(2)] for _ in range(400)]
        judge = StoppingRule(terms)
        for pair, expected in zip(reports, verdicts(terms, reports), strict=True):
            assert astuple(judge.judge(*pair)) == expected
            seen.add(expected[3])
    assert len(seen) == 4
