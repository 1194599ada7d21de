"""What one party's choices let out, in words."""

from typing import NamedTuple

from qpq_protocol.market.model import Role

_GAINS = {
    "relative": "its gain, as a share of its profit without a deal",
    "absolute": "its gain, in money",
    "commitment": "a salted digest of its gain",
}


class PrivacyStatement(NamedTuple):
    crosses: list[str]
    stays: list[str]
    caveat: str


def exposure(
    role: Role, *, caching: bool, ccr: bool, disclose: str, noisy: bool, warm: bool
) -> PrivacyStatement:
    crosses = ["this side's certificate, terms and limits, and a salted digest of its tables"]
    if role is Role.CP:
        crosses += [
            "every item's id and size, and every zone's id",
            "for each user, without its id: zone, slots, expected requests, candidates (unranked) and baseline",
        ]
        if caching:
            crosses.append("each item's popularity, and each zone's requests outside recommendations")
        if warm:
            crosses.append("the policy, duals and penalties at which the earlier negotiation ended")
        stays, secrets = ["user ids", "revenues"], "revenues"
        if not ccr:
            stays += ["relevances", "min_relevance"]
    else:
        stays, secrets = ["cache ids", "link costs", "placement", "capacities"], "costs and placement"
    if ccr:
        floors = ", with any floors and their relevances" if role is Role.CP else ""
        crosses.append(f"to the third party alone: this side's margin on every candidate{floors}")
        caveat = f"The third party can work out the {secrets}, and the profit, from the margins."
    else:
        crosses.append("in each round, the policy that this side proposes, and three summary numbers")
        caveat = f"A partner that studies the proposals can infer much about the {secrets}."
    if noisy:
        values = "revenues" if role is Role.CP else "costs"
        caveat += f" The {values} that it finds are the noisy ones, and the noise covers nothing else."
    crosses.append(f"with a deal, {_GAINS[disclose]}")
    return PrivacyStatement(crosses, [*stays, "profit without a deal", "min_gain"], caveat)
