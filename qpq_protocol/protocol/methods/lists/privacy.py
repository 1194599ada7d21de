"""What a market of users' lists lets out."""

from qpq_protocol.market.model import Role
from qpq_protocol.protocol.choices import Choices

SECRETS = {Role.CP: "revenues", Role.CDN: "costs and placement"}
KEPT = {
    Role.CP: ["user ids", "revenues"],
    Role.CDN: ["cache ids", "link costs", "placement", "capacities"],
}


def market_contents(choices: Choices) -> list[str]:
    if choices.role is not Role.CP:
        return []
    crosses = [
        "every item's id and size, and every zone's id",
        "for each user, without its id: zone, slots, expected requests, candidates (unranked) and baseline",
    ]
    if choices.terms.caching:
        crosses.append("each item's popularity, and each zone's requests outside recommendations")
    if choices.warm_start:
        crosses.append("the policy, duals and penalties at which the earlier negotiation ended")
    return crosses


def noise_caveat(choices: Choices) -> str:
    values = "revenues" if choices.role is Role.CP else "costs"
    caveat = f" The {values} that it finds are the noisy ones, and the noise covers nothing else."
    return caveat if choices.protected else ""
