"""Sample markets: a synthetic one of any size, and the paper's, from MovieLens ratings."""

from qpq_protocol.experiments.scenarios.completion import Completion
from qpq_protocol.experiments.scenarios.recipes import movielens, synthetic
from qpq_protocol.experiments.scenarios.scenario import Scenario

__all__ = ["Completion", "Scenario", "movielens", "synthetic"]
