"""Filling in the ratings that users never gave."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpq_protocol._util.arrays import Floats
from qpq_protocol._util.files import StrPath
from qpq_protocol.experiments.scenarios.ratings import STARS, read_ratings
from qpq_protocol.tables.ids import ranked

_RANK = 10
_SWEEPS = 12
_FACTOR_RIDGE = 15.0
_BIAS_RIDGE = 5.0


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A low-rank model of a ratings file: mean + user's bias + item's bias + their factors' product.

    Fit it once, and build any number of scenarios from it.
    """

    users: tuple[str, ...]
    items: tuple[str, ...]
    known: Any
    """A SciPy CSR array of the ratings given, in stars."""
    mean: float
    user_terms: Floats
    """For each user, its bias and then its factors."""
    item_terms: Floats

    @staticmethod
    def fit(ratings_path: StrPath) -> "Completion":
        """Fit by alternating ridge regressions. The result does not depend on the order of the rows."""
        from scipy.sparse import csr_array

        rows = read_ratings(ratings_path)
        (users, user_ranks), (items, item_ranks) = ranked(rows.names("userId")), ranked(rows.names("movieId"))
        known = csr_array((rows["rating"], (user_ranks[rows["userId"]], item_ranks[rows["movieId"]])))
        known.sort_indices()  # Older SciPy leaves them in the order of the file, which the sums would follow.
        mean, by_item = float(known.data.mean()), known.T.tocsr()
        item_terms = np.random.default_rng(0).normal(0, 0.1, (len(items), 1 + _RANK))
        for _ in range(_SWEEPS):
            user_terms = _regress(known, mean, item_terms)
            item_terms = _regress(by_item, mean, user_terms)
        return Completion(users, items, known, mean, user_terms, item_terms)

    def most_rated(self, count: int) -> NDArray[np.intp]:
        ratings = np.bincount(self.known.indices, minlength=len(self.items))
        return np.sort(np.argsort(-ratings, kind="stable")[:count])

    def relevance(self, users: NDArray[np.intp], items: NDArray[np.intp]) -> Floats:
        """A users x items matrix of stars / 5: the rating where there is one, or else the prediction."""
        left, right = self.user_terms[users], self.item_terms[items]
        stars: Floats = self.mean + left[:, :1] + right[:, 0] + left[:, 1:] @ right[:, 1:].T
        given = self.known[users][:, items].tocoo()
        stars[given.row, given.col] = given.data
        return np.clip(stars / STARS, 0, 1)


def _regress(known: Any, mean: float, others: Floats) -> Floats:
    """Each row's w that minimises sum (rating - mean - other's bias - w . (1, factors))^2 + ridge."""
    features = np.column_stack([np.ones(len(others)), others[:, 1:]])
    weights = known.copy()
    weights.data = known.data - mean - others[known.indices, 0]
    targets = weights @ features
    weights.data[:] = 1
    products = (features[:, :, None] * features[:, None, :]).reshape(len(others), -1)
    grams = (weights @ products).reshape(-1, 1 + _RANK, 1 + _RANK)
    grams += np.diag([_BIAS_RIDGE] + [_FACTOR_RIDGE] * _RANK)
    return np.asarray(np.linalg.solve(grams, targets[:, :, None])[:, :, 0], np.float64)
