"""Whether the reference that a CDN posts can be true, beside the provider's own logs of a window without a deal.

Set against a true reference, such a window has no saving and no extra GB, beyond chance.
"""

import math

import numpy as np

from qpq_protocol._util.text import quoted
from qpq_protocol.market.deliveries import FALSE_ALARMS, Deliveries, MeterCheck
from qpq_protocol.market.savings.metering import Metered
from qpq_protocol.market.savings.posting import Posting
from qpq_protocol.market.savings.rule import saving_variance

_LEEWAY = 0.01
"""The share by which two like windows may differ, however much traffic they have."""


def saving_without_a_deal(observed: Deliveries, posting: Posting, price: float) -> tuple[float, float]:
    """What the provider's own window saves against the posted reference, and the standard error of that.

    A negative figure would come off the saving of every like window under the deal.
    """
    metered = Metered.of(observed, posting.catalogue, posting.links, posting.reference)
    savings, plays = metered.against(posting.reference, price)[0], metered.plays(posting.reference)
    # The reference comes from a window of its own, which doubles the variance.
    return math.fsum(savings), math.sqrt(2 * saving_variance(savings, plays))


def check_reference(observed: Deliveries, posting: Posting) -> MeterCheck:
    """Test the cost per GB and the GB a play, in each zone and over all zones.

    A difference counts if Bernstein's inequality makes it unlikely for two windows of Poisson plays.
    """
    metered = Metered.of(observed, posting.catalogue, posting.links, posting.reference)
    own, notes = metered.reference(), list(metered.unknown("They are left out of the test."))
    posted, zones, plays = posting.reference, metered.zones, metered.plays(posting.reference)
    sizes = np.divide(metered.gigabytes, plays, out=np.zeros(len(plays)), where=plays > 0)
    # The largest play and the range of costs come from all zones, since a small zone's log may show neither. A link
    # that served nothing is left out of the range, or a CDN could blunt the test by posting a very dear one.
    used = metered.links >= 0
    origins = posting.links.origin_costs[posting.links.routes[zones[used]]]
    largest, spread = float(sizes.max()), float(np.ptp(np.append(metered.costs[used], origins)))
    bar = math.log(4 * (len(posted.costs) + 1) / FALSE_ALARMS)
    for what, theirs, ours, weights, each, most in (
        (
            "cost per GB",
            posted.costs,
            own.costs,
            metered.gigabytes,
            sizes * (metered.costs - own.costs[zones]),
            largest * spread,
        ),
        (
            "GB a play",
            posted.gigabytes_per_play,
            own.gigabytes_per_play,
            plays,
            sizes - own.gigabytes_per_play[zones],
            largest,
        ),
    ):
        weight = metered.by_zone(weights)
        by_zone = np.array([weight * ours, weight * theirs, 2 * metered.by_zone(plays * each**2)])
        found, stated, variance = by_zone[:, :1] if metered.is_pooled else np.c_[by_zone.sum(axis=1), by_zone]
        chance = np.sqrt(2 * bar * variance) + 2 * bar * most / 3
        if len(wrong := np.flatnonzero(np.abs(found - stated) > chance + _LEEWAY * found)):
            zone = int(np.argmax(weight * np.abs(ours - theirs))) if wrong[0] == 0 else int(wrong[0]) - 1
            cause = (
                f"This side declined, since {observed.source} contradicts the CDN's reference, beyond chance. "
                f"In the zone {quoted(posting.catalogue.zones[zone])}, the {what} is posted as {theirs[zone]:.4g}, "
                f"and is {ours[zone]:.4g} in the table."
            )
            return MeterCheck(True, [cause, *notes])
    return MeterCheck(False, notes)
