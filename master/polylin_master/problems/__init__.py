"""The problems: what an upload means, and whether an x is good enough."""

from polylin_master.problems.base import Problem, Stored
from polylin_master.problems.iteration import Iteration
from polylin_master.problems.least_squares import LeastSquares
from polylin_master.problems.linear import Linear
from polylin_master.problems.pagerank import PageRank

__all__ = ["PROBLEMS", "Problem", "Stored"]

PROBLEMS: dict[str, type[Problem]] = {
    "linear": Linear,
    "iteration": Iteration,
    "least-squares": LeastSquares,
    "pagerank": PageRank,
}
