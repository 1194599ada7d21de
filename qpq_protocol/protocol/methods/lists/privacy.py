"""What a market of users' lists lets out."""

from qpq_protocol.market.model import Role
from qpq_protocol.protocol.choices import Choices, Refusals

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
    if choices.warm_start and choices.method == "dcr":
        crosses.append("the policy, duals and penalties at which the earlier negotiation ended")
    return crosses


def caveats(choices: Choices) -> str:
    """The warnings that follow a method's own privacy statement, on noise and on users' lists."""
    values = "revenues" if choices.role is Role.CP else "costs"
    noise = f" The {values} that it finds are the noisy ones, and the noise covers nothing else."
    lists = " A few known favourites can single out a person's list; --method savings sends none."
    return noise * bool(choices.protection) + lists * (choices.role is Role.CP)


def refusals(choices: Choices) -> Refusals:
    """Settings that would promise a protection that these methods do not give."""
    return {
        "min_users works only with the method tariff or savings: this method sends every user's list": (
            choices.min_users is not None
        ),
        "exact_costs works only with the method tariff or savings": choices.exact_costs,
    }
