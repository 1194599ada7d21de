"""docs/spec/savings.md in plain Python. Of the package, it uses only the code generated from the .proto files."""

import math
from itertools import accumulate, islice

from qpq_protocol.v1.blocks_pb2 import PostingTable

VALID = [(0, 0)] + [(s * d, e) for s in (1, -1) for d in range(10, 100) for e in range(-20, 20)]


def value(digits, exponent):
    return float(f"{digits}e{exponent}")


_ASCENDING = sorted((value(*pair), pair) for pair in VALID)


def rounded_down(number):
    return next((pair for amount, pair in reversed(_ASCENDING) if amount <= number), _ASCENDING[0][1])


def rows(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def rebate(percent, saving, volume_margin):
    return max(0, min(percent / 100 * saving, saving + volume_margin))


class Posting:
    """A posting's table, by the ids of the catalogue."""

    def __init__(self, encoded, items, sizes, zones):
        table = PostingTable.FromString(encoded)
        self.size = sum(len(getattr(table, field.name)) for field in table.DESCRIPTOR.fields)
        self.sizes, self.caches = (
            {i: s for i, s in zip(items, sizes, strict=True) if s >= 1e-15},
            list(table.caches),
        )
        links = zip((self.caches[index] for index in table.link_caches), table.link_costs, strict=True)
        routes = [
            dict(islice(links, count)) | {"origin": cost}
            for count, cost in zip(table.link_counts, table.origin_costs, strict=True)
        ]
        self.links = {zone: routes[route] for zone, route in zip(zones, table.zone_routes, strict=True)}
        steps, shares = iter(table.item_steps), iter(table.item_shares)
        self.held = {
            (cache, items[index]): table.shares[next(shares)]
            for cache, count in zip(self.caches, table.item_counts, strict=True)
            for index in accumulate(islice(steps, count), lambda last, step: last + step + 1)
        }
        references = zip(table.reference_costs, table.gigabytes_per_play, strict=True)
        self.references = dict(zip(zones, references, strict=True))

    def cost(self, zone, item):
        links, total, missing = self.links[zone], 0.0, 1.0
        for cost, cache in sorted((cost, cache) for cache, cost in links.items() if cost <= links["origin"]):
            share = self.held.get((cache, item), 0.0)
            total, missing = total + cost * share * missing, missing * (1 - share)
        return total + links["origin"] * missing

    def link_cost(self, zone, cache):
        links = self.links[zone]
        if cache in self.caches and cache.lower() != "origin":
            return links.get(cache)
        if cache.lower() in ("origin", "miss"):
            return links["origin"]
        if cache.lower() == "hit":
            return min((cost for name, cost in links.items() if name != "origin"), default=None)
        return None

    def counted(self, deliveries):
        """The zone, GB, cost and size of each row that counts. A row without a zone is taken for the first zone's."""
        for row in rows(deliveries):
            zone = row.get("zone", next(iter(self.links)))
            zone = zone if zone in self.links else "*"
            if zone in self.links and (cost := self.link_cost(zone, row["cache"])) is not None:
                yield zone, row["gigabytes"], cost, self.sizes.get(row["item"])

    def reference(self, zone, deliveries):
        every = list(self.counted(deliveries))
        own = [row for row in every if row[0] == zone or "zone" not in deliveries]
        if not (total := sum(gigabytes for _, gigabytes, _, _ in own)):
            return 0.0, 0.0
        sized = [row for row in own if row[1] and row[3]] or [row for row in every if row[3]]
        plays = sum(gigabytes / size for _, gigabytes, _, size in sized)
        return sum(gigabytes * cost for _, gigabytes, cost, _ in own) / total, sum(
            row[1] for row in sized
        ) / plays

    def settle(self, deliveries, price, percent, add=math.fsum):
        """The saving, the volume margin and the rebate."""
        saved, margins = [], []
        for zone, gigabytes, cost, size in self.counted(deliveries):
            reference, per_play = self.references[zone]
            if per_play:
                plays = gigabytes / (size or per_play)
                saved.append(gigabytes * (reference - cost))
                margins.append((price - reference) * (gigabytes - plays * per_play))
        return add(saved), add(margins), rebate(percent, add(saved), add(margins))

    def parts(self, candidate, price):
        """What a probability of 1 adds to the saving, the volume margin, and both profits before the rebate."""
        (reference, per_play), gigabytes = (
            self.references[candidate["zone"]],
            candidate["rate"] * candidate["size"],
        )
        cost, metered = self.cost(candidate["zone"], candidate["item"]), gigabytes * bool(per_play)
        cp = candidate["rate"] * candidate["revenue"] - price * gigabytes
        return metered * (reference - cost), metered * (price - reference), cp, gigabytes * (price - cost)

    def forecast(self, candidates, policy, price, percent):
        """The saving, the CP's gain and the CDN's."""
        changes = [
            [part * (probability - candidate["baseline"]) for part in self.parts(candidate, price)]
            for candidate, probability in zip(candidates, policy, strict=True)
        ]
        saving, margin, cp, cdn = map(sum, zip(*changes, strict=True))
        return saving, cp + rebate(percent, saving, margin), cdn - rebate(percent, saving, margin)

    def best_gains(self, candidates, price, percent, cp_power):
        """Both gains under the best policy at one share, by the steps of docs/spec/recipes.md."""
        users = {}
        for candidate in candidates:
            saving, _, cp, cdn = self.parts(candidate, price)
            margins = cp + percent / 100 * saving, cdn - percent / 100 * saving
            users.setdefault(candidate["user"], []).append((*margins, candidate["baseline"]))

        def gains(mix):
            cp = cdn = 0.0
            for own in users.values():
                ranked = sorted(own, key=lambda row: -(1 - mix) * row[0] - mix * row[1])
                slots = sum(row[2] for row in own)
                for place, (for_cp, for_cdn, baseline) in enumerate(ranked):
                    change = (place < slots) - baseline
                    cp, cdn = cp + change * for_cp, cdn + change * for_cdn
            return cp, cdn

        low, high = 0.0, 1.0
        for _ in range(30):
            cp, cdn = gains(mix := (low + high) / 2)
            low, high = (low, mix) if (1 - mix) * cp / cp_power < mix * cdn / (1 - cp_power) else (mix, high)
        (cp, cdn), (cp_end, cdn_end) = gains(low), gains(high)
        if (cp, cdn) == (cp_end, cdn_end):
            return cp, cdn
        along = min(max(cp_power * cdn / (cdn - cdn_end) + (1 - cp_power) * cp / (cp - cp_end), 0), 1)
        return cp + along * (cp_end - cp), cdn + along * (cdn_end - cdn)
