"""Doubts about a traffic table, given what was agreed. None of them changes a rebate."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.text import quoted
from qpq_protocol.market.schema import ANY_ZONE
from qpq_protocol.settlement.drift import Drift
from qpq_protocol.settlement.matching import Matched, paid_shares
from qpq_protocol.settlement.traffic import Traffic
from qpq_protocol.tables.ids import find, look_alike
from qpq_protocol.tables.reading import listed, share_of

FAR = 2.0
"""A volume is far from the forecast if one is this many times the other, and chance cannot explain that."""
BEYOND_CHANCE = 4.0
"""The standard errors by which a figure must be off, for chance not to explain it."""
_FAR_ASTRAY = 0.1
"""The share of the requests that must stray, beyond what chance explains, for a warning."""
_UNPAID = "Those earn nothing."
_FOR_THE_CDN = (
    "The CDN's saving depends on the policy, so it may pay more than it saves: it can measure that with "
    "--observed, and the savings method pays only for what was saved."
)


def volume(traffic: Traffic, matched: Matched, share_of_window: float) -> float | None:
    """The requests as a multiple of the forecast. A tariff's is in GB, so there they count at the agreed sizes."""
    if matched.expected_requests is None:
        delivered, expected = math.fsum(traffic.requests * matched.sizes), matched.expected_gigabytes
    else:
        delivered, expected = math.fsum(traffic.requests), matched.expected_requests
    return delivered / (expected * share_of_window) if expected * share_of_window else None


def doubts(traffic: Traffic, matched: Matched, share_of_window: float) -> Iterator[str]:
    yield from _on_volume(traffic, matched, share_of_window)
    yield from _on_ids(traffic, matched)
    yield from _on_marks(traffic, matched)


def _on_volume(traffic: Traffic, matched: Matched, share_of_window: float) -> Iterator[str]:
    full = math.fsum(traffic.requests * matched.sizes)
    metered = None if traffic.gigabytes is None else math.fsum(traffic.gigabytes[matched.known])
    if metered is not None and metered > 1.5 * full:
        yield (
            "Warning: the column gigabytes is far above the requests times the agreed sizes, and the rebate "
            "follows it: is it in GB?"
        )
    if not (multiple := volume(traffic, matched, share_of_window)):
        return
    expected = math.fsum(traffic.requests) / multiple
    counted = "the requests" if matched.expected_requests is not None else "at the agreed sizes, the requests"
    if not 1 / FAR <= multiple <= FAR and abs(multiple - 1) * math.sqrt(expected) > BEYOND_CHANCE:
        if multiple < 1:
            yield (
                f"Warning: {counted} are only {100 * multiple:.2g}% of the forecast. Does the table cover "
                "the whole window and every server, and were the provider's weights right?"
            )
            return
        yield (
            f"Warning: {counted} are {multiple:,.{int(multiple < 10)}f} times the forecast. A request is "
            "one play of a title: does the table count segments or log lines, or were the provider's weights "
            "too low? "
            + (
                "Each is paid as a whole title, so count plays, or add a column gigabytes."
                if metered is None
                else "The rebate follows the column gigabytes, and not this count."
            )
        )
    elif metered is not None and metered < 0.1 * full:
        yield (
            f"Warning: the column gigabytes is only {100 * metered / full:.2g}% of the requests times the agreed "
            "sizes, and the rebate follows it. Is it in GB, and were the provider's sizes right?"
        )


def _on_ids(traffic: Traffic, matched: Matched) -> Iterator[str]:
    by_zone = np.bincount(traffic.zone_index, traffic.requests, len(traffic.zones)).astype(float)
    by_item = np.bincount(traffic.item_index, traffic.requests, len(traffic.items)).astype(float)
    yield from _unmatched("item", traffic.items, by_item, matched.items, _UNPAID)
    if [ANY_ZONE] not in (traffic.zones, list(matched.zones)):  # Or zones make no difference.
        fate = f"Those are settled as the zone {ANY_ZONE}." if ANY_ZONE in matched.zones else _UNPAID
        yield from _unmatched("zone", traffic.zones, by_zone, matched.zones, fate)
    total = traffic.requests.sum()
    if (unknown := traffic.requests[~matched.known].sum()) > 0.05 * total:
        yield (
            f"{unknown / total:.0%} of the requests are for zones and items that neither "
            "the policy nor the baseline has. The table should hold only requests that followed a recommendation."
        )


def _unmatched(
    what: str, own: Sequence[str], requests: Floats, agreed: Sequence[str], fate: str
) -> Iterator[str]:
    """Name the table's ids that the agreement lacks, with the most requested first."""
    lacking = np.flatnonzero((find(own, agreed) < 0) & (requests > 0))
    rows = sorted(lacking.tolist(), key=lambda row: (-requests[row], own[row]))
    alike = look_alike((own[row] for row in rows), agreed)
    if near := sorted((row for row in rows if own[row] in alike), key=own.__getitem__):
        first = own[near[0]]
        more = f", and {len(near) - 1:,} more differ as little" * (len(near) > 1)
        yield (
            f"The {what} {quoted(first)} looks like the agreement's {quoted(alike[first])}, but does not match it"
            f"{more}{share_of(requests, near)}. {fate}"
        )
    if others := [row for row in rows if own[row] not in alike]:
        names = listed([own[row] for row in others])
        yield f"The agreement has no {what} {names}{share_of(requests, others)}. {fate}"


def _on_marks(traffic: Traffic, matched: Matched) -> Iterator[str]:
    straying = matched.drift
    if traffic.discounted is not None:
        if traffic.gigabytes is not None and (stray := math.fsum(traffic.gigabytes[traffic.requests == 0])):
            yield f"{stray:,.6g} GB are in rows without requests, and earn nothing. Put a play's GB in its own row."
        if refused := math.fsum(traffic.discounted[matched.discounted_shares == 0]):
            yield f"{refused:,.10g} requests are marked as discounted where the policy has none, and earn nothing."
        yield from _on_discounted_share(traffic, matched)
        yield from _on_straying(straying)
    elif _falls_short(straying):
        yield (
            "The traffic does not look like the agreed policy's, so the pro rata rebate may pay for baseline "
            f"requests. Count the discounted requests, in a column discounted. {_FOR_THE_CDN}"
        )
    elif straying.adoption is None and traffic.requests.any() and matched.expected_discounted_gigabytes:
        yield (
            "Nothing shows whether the policy was served: the table has no zones, or the plan's groups are too "
            "few. The pro rata rebate assumes that it was. Count the discounted requests, in a column discounted."
        )


def _falls_short(straying: Drift) -> bool:
    return straying.adoption is not None and straying.adoption + 3 * straying.adoption_error < 0.9


def _on_straying(straying: Drift) -> Iterator[str]:
    """A warning if the traffic's mix is far from the agreed one.

    Counted marks earn the discount on whatever lists were served, so the mix itself must be watched.
    """
    strayed, by_chance = straying.strayed or 0.0, straying.by_chance or 0.0
    if _falls_short(straying):
        found = f"its adoption is {straying.adoption:.0%}"
    elif strayed > _FAR_ASTRAY + FAR * by_chance:
        found = f"{strayed:.0%} of it strayed, and chance explains {by_chance:.0%}"
    else:
        return
    yield (
        f"Warning: the traffic is far from the agreed policy's: {found}. The rebate is still paid on every counted "
        f"request. {_FOR_THE_CDN}"
    )


def _on_discounted_share(traffic: Traffic, matched: Matched) -> Iterator[str]:
    """Compare the counted marks with the pro rata ones, in GB at the agreed sizes."""
    whole = traffic.requests * matched.sizes
    counted, expected = math.fsum(whole * paid_shares(traffic, matched)), whole * matched.discounted_shares
    mean, error = math.fsum(expected), math.sqrt(math.fsum(expected * matched.sizes))
    if mean / FAR <= counted <= mean * FAR or abs(counted - mean) <= BEYOND_CHANCE * error:
        return
    yield (
        f"Warning: the column discounted marks {counted / math.fsum(whole):.1%} of the traffic, and the forecast "
        f"{mean / math.fsum(whole):.1%}. The rebate follows the column, which must count the requests for an item "
        "outside that user's baseline. "
        + (
            "Is it a flag or a share, or was the policy not served?"
            if counted < mean
            else "Does it count more?"
        )
    )
