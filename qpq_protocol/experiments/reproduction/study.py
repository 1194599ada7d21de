"""What all parts of the reproduction share."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from qpq_protocol.experiments.scenarios import Completion, Scenario, movielens
from qpq_protocol.market.terms import Terms

TERMS = Terms(price=0.11, discount=0.3)


class Comparison(NamedTuple):
    """One figure as the paper states it, beside the same figure as found here."""

    observation: int
    """The number of the paper's observation."""
    measure: str
    paper: str
    here: str


class Study:
    """One draw of users, links and capacities. `provider` and `cdn` are those of Scenario I."""

    def __init__(self, model: Completion, users: int | None, items: int | None, seed: int) -> None:
        self._model, self._users, self._items, self._seed = model, users, items, seed
        scenario = self.variant()
        self.provider, self.cdn = scenario.provider(), scenario.cdn()

    def variant(self, **changes: Any) -> Scenario:
        return movielens(self._model, users=self._users, items=self._items, seed=self._seed, **changes)


def listed(shares: Iterable[float | None], digits: int = 1) -> str:
    return ", ".join("none" if share is None else f"{share:z.{digits}%}" for share in shares)
