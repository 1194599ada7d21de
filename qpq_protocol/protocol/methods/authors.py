"""Who writes each method's messages. This is apart from `registry`, since it needs the solvers."""

from typing import assert_never

from qpq_protocol.compute.workers import Workers
from qpq_protocol.market.model import Role
from qpq_protocol.protocol.draft import Draft, Secrets
from qpq_protocol.protocol.mandate import Mandate
from qpq_protocol.protocol.methods.ccr.bargainer import CcrBargainer, draft_solution
from qpq_protocol.protocol.methods.ccr.referee import CcrReferee
from qpq_protocol.protocol.methods.dcr.bargainer import DcrBargainer, draft_ruling
from qpq_protocol.protocol.methods.dcr.referee import DcrReferee
from qpq_protocol.protocol.methods.posted.bargainer import draft_assessment
from qpq_protocol.protocol.methods.registry import Referee
from qpq_protocol.protocol.methods.savings.bargainer import SavingsCdn, SavingsProvider
from qpq_protocol.protocol.methods.savings.referee import SavingsReferee
from qpq_protocol.protocol.methods.tariff.bargainer import TariffCdn, TariffProvider
from qpq_protocol.protocol.methods.tariff.referee import TariffReferee

AnyBargainer = DcrBargainer | CcrBargainer | TariffProvider | TariffCdn | SavingsProvider | SavingsCdn


def new_bargainer(referee: Referee, mandate: Mandate, workers: Workers, secrets: Secrets) -> AnyBargainer:
    match referee:
        case DcrReferee():
            return DcrBargainer(referee, mandate, workers, secrets)
        case CcrReferee():
            return CcrBargainer(referee, mandate, workers, secrets)
        case TariffReferee():
            side = TariffProvider if mandate.choices.role is Role.CP else TariffCdn
            return side(referee, mandate, workers, secrets)
        case SavingsReferee():
            party = SavingsProvider if mandate.choices.role is Role.CP else SavingsCdn
            return party(referee, mandate, workers, secrets)
        case _:
            assert_never(referee)


def draft_as_third_party(referee: Referee) -> Draft:
    match referee:
        case DcrReferee():
            return draft_ruling(referee)
        case CcrReferee():
            return draft_solution(referee)
        case TariffReferee() | SavingsReferee():
            return draft_assessment(referee)
        case _:
            assert_never(referee)
