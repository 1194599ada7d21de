"""One block's part of the central search: the candidates that matter, and their best policy for a mix."""

from typing import NamedTuple

import numpy as np

from qpq_protocol._util.arrays import Flags, Floats, Indices, offsets_of
from qpq_protocol.bargaining.arguments import Floors, Lists
from qpq_protocol.bargaining.central.polygon import discount_shift
from qpq_protocol.bargaining.corners import best_row, floor_arrays, top
from qpq_protocol.compute.compiled import kernel
from qpq_protocol.market.model import Allocation, Block, Margins
from qpq_protocol.market.terms import Terms

Weights = tuple[float, float, float]
"""The weights of the provider's margins, the CDN's margins and the rebates in a score."""

Sums = tuple[float, float, float, float]
"""A policy's two gains, its rebates and the money that it moves, as `Corner.of` takes them."""


def weights_of(mix: float, terms: Terms) -> Weights:
    return mix, 1 - mix, (2 * mix - 1) * discount_shift(mix, terms)


class Shortlist(NamedTuple):
    """The candidates of one block that some corner may use, at `positions` of the block."""

    positions: Indices
    offsets: Indices
    slots: Indices
    baseline: Flags
    cp: Floats
    cdn: Floats
    rebates: Floats
    relevance: Floats
    floors: Floats
    """Each user's floor. Like `relevance`, it is empty if nobody has one. So are the `rebates` at a fixed discount."""

    def of_users(self, chosen: Flags) -> "Shortlist":
        lengths = np.diff(self.offsets)
        entries = np.flatnonzero(np.repeat(chosen, lengths))
        offsets = offsets_of(lengths[chosen])
        return Shortlist(
            self.positions[entries],
            offsets,
            self.slots[chosen],
            self.baseline[entries],
            self.cp[entries],
            self.cdn[entries],
            self.rebates[entries] if len(self.rebates) else self.rebates,
            self.relevance[entries] if len(self.floors) else self.relevance,
            self.floors[chosen] if len(self.floors) else self.floors,
        )


def shortlist_of(block: Block, cp: Margins, cdn: Margins, *, sizes: Floats, terms: Terms) -> Shortlist:
    price, shift = terms.price, discount_shift(1.0, terms)
    relevance, floors = floor_arrays(cp)
    public = (block.offsets, block.slots, block.rates, block.items, block.baseline)
    kept, offsets = _undominated(*public, sizes, shift * price, cp.values, cdn.values, relevance)
    baseline = block.baseline[kept]
    rebates = np.zeros(0)
    if shift:
        rebates = np.repeat(price * block.rates, np.diff(offsets)) * sizes[block.items[kept]] * ~baseline
    relevance = relevance[kept] if len(floors) else relevance
    return Shortlist(
        kept, offsets, block.slots, baseline, cp.values[kept], cdn.values[kept], rebates, relevance, floors
    )


@kernel
def _undominated(
    offsets: Indices,
    slots: Indices,
    rates: Floats,
    items: Indices,
    baseline: Flags,
    sizes: Floats,
    leeway: float,
    cp: Floats,
    cdn: Floats,
    relevance: Floats,
) -> tuple[Indices, Indices]:
    """Drop each candidate outside the baseline that a whole list of others matches on every count.

    A corner's score is a non-negative blend of the joint margin, the relevance, and each side's margin at its
    favourite discount, which is `leeway` per GB better. The list has the best joint margins outside the
    baseline: an item at the full price would set the provider's bar too low to drop anything.
    """
    longest = 0
    for user in range(len(slots)):
        longest = max(longest, offsets[user + 1] - offsets[user])
    kept, starts = np.empty(len(cp) + 8, np.int32), np.zeros(len(offsets), np.int32)
    picks, joint, count = np.empty(longest, np.int32), np.empty(longest), 0
    words = np.empty(longest // 8 + 1, np.uint64)
    stays = words.view(np.uint8)  # One byte a candidate, so that eight can be passed over at once.
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        length, own, other, old = stop - start, cp[start:stop], cdn[start:stop], baseline[start:stop]
        for entry in range(length):
            # Adding before the choice lets the loop use vector instructions.
            both = own[entry] + other[entry]
            joint[entry] = -np.inf if old[entry] else both
        top(joint[:length], slots[user], picks)
        slack = leeway * rates[user]
        cp_bar, cdn_bar, relevance_bar = np.inf, np.inf, np.inf
        for place in range(slots[user]):
            at = start + picks[place]
            bonus = slack * sizes[items[at]]
            cp_bar, cdn_bar = min(cp_bar, cp[at] + bonus), min(cdn_bar, cdn[at] + bonus)
            if len(relevance):
                relevance_bar = min(relevance_bar, relevance[at])

        # Each test has a loop of its own, without branches, which the compiler turns into vector instructions.
        words[length // 8] = 0
        if slack > 0:
            for entry in range(length):
                bonus = slack * sizes[np.uint32(items[np.uint32(start + entry)])]
                stays[entry] = old[entry] | (own[entry] + bonus > cp_bar) | (other[entry] + bonus > cdn_bar)
        else:
            for entry in range(length):
                stays[entry] = old[entry] | (own[entry] > cp_bar) | (other[entry] > cdn_bar)
        if len(relevance):
            merits = relevance[start:stop]
            for entry in range(length):
                stays[entry] |= merits[entry] > relevance_bar
        for place in range(slots[user]):
            stays[picks[place]] = 1
        for word in range((length + 7) // 8):
            if words[word]:
                for entry in range(8 * word, 8 * word + 8):
                    kept[np.uint64(count)] = start + entry
                    count += stays[np.uint64(entry)]
        starts[user + 1] = count
    return kept[:count].copy(), starts


def best_policy_and_sums(shortlist: Shortlist, weights: Weights) -> tuple[Floats, Sums]:
    """The policy y that maximises `weights . (cp, cdn, rebates) . y`, and its sums.

    They are `cp . (y - y0)`, `cdn . (y - y0)`, `rebates . y` and `(|cp| + |cdn|) . |y - y0|`.
    A user to whom no list is worth more keeps the baseline, if that meets the floor.
    """
    _, offsets, slots, baseline, cp, cdn, rebates, relevance, floors = shortlist
    return _best_policy_and_sums((offsets, slots), baseline, (cp, cdn, rebates), (relevance, floors), weights)


@kernel
def _best_policy_and_sums(
    lists: Lists, baseline: Flags, values: tuple[Floats, Floats, Floats], limits: Floors, weights: Weights
) -> tuple[Floats, Sums]:
    (offsets, slots), (cp, cdn, rebates), (relevance, floors) = lists, values, limits
    policy, scores = np.zeros(len(cp)), np.empty(len(cp))
    for at in range(len(cp)):
        scores[at] = weights[0] * cp[at] + weights[1] * cdn[at]
    for at in range(len(rebates)):
        scores[at] += weights[2] * rebates[at]
    picks, shares = np.empty(2 * len(cp), np.int32), np.empty(2 * len(cp))
    to_cp = to_cdn = rebated = moved = 0.0
    for user in range(len(slots)):
        start, stop = offsets[user], offsets[user + 1]
        floor = floors[user] if len(floors) else -np.inf
        for place in range(
            best_row(scores[start:stop], slots[user], relevance[start:stop], floor, picks, shares)
        ):
            policy[start + picks[place]] = shares[place]
        rise = usual = 0.0
        for at in range(start, stop):
            rise += scores[at] * (policy[at] - baseline[at])
            if len(floors):
                usual += relevance[at] * baseline[at]
        if rise <= 0 and usual >= floor:
            for at in range(start, stop):
                policy[at] = baseline[at]
    for at in range(len(cp)):
        change = policy[at] - baseline[at]
        to_cp += cp[at] * change
        to_cdn += cdn[at] * change
        moved += (abs(cp[at]) + abs(cdn[at])) * abs(change)
    for at in range(len(rebates)):
        rebated += rebates[at] * policy[at]
    return policy, (to_cp, to_cdn, rebated, moved)


def corner_sums(shortlist: Shortlist, *, weights: Weights) -> Sums:
    return best_policy_and_sums(shortlist, weights)[1]


def blend(shortlist: Shortlist, *, left: Weights, right: Weights, weight: float) -> Allocation:
    start, end = best_policy_and_sums(shortlist, left)[0], best_policy_and_sums(shortlist, right)[0]
    policy = end if weight == 1 else np.minimum(start + weight * (end - start), 1.0)
    used = np.flatnonzero(policy > 0)
    return Allocation(shortlist.positions[used], policy[used])
