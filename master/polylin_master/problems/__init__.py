"""The problems: what A and b are, what the true residual is, and what the answer means."""

from dataclasses import replace

from scipy import sparse

from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions
from polylin_master.problems import linear
from polylin_master.problems.base import Problem, Stored, require_square
from polylin_master.problems.iteration import Iteration
from polylin_master.problems.least_squares import Gradient, LeastSquares
from polylin_master.problems.pagerank import PageRank

__all__ = ["Problem", "Stored", "check_options", "choose_method", "problem_type"]

# By kind, then by method.
PROBLEMS: dict[str, dict[str, type[Problem]]] = {
    "linear": {
        "jacobi": linear.Jacobi,
        "gauss-seidel": linear.GaussSeidel,
        "gradient": Gradient,
        "inverse": linear.Inverse,
    },
    "iteration": {"auto": Iteration},
    "least-squares": {"auto": LeastSquares},
    "pagerank": {"auto": PageRank},
}

# Unasked, a sparse matrix is inverted only if the dense inverse is no larger than this.
AUTO_INVERSE_BYTES = 512 << 20


def check_options(options: ProblemOptions) -> None:
    if options.kind not in PROBLEMS:
        raise InvalidInput(f"the kind must be one of {', '.join(PROBLEMS)}, not {options.kind!r}")
    methods = dict.fromkeys(["auto", *PROBLEMS[options.kind]])
    if options.method not in methods:
        raise InvalidInput(
            f"the method must be one of {', '.join(methods)}, not {options.method!r}"
        )
    if options.kind != "least-squares" and (options.ridge or options.intercept):
        raise InvalidInput("ridge and intercept belong to least squares")
    if not 0 <= options.damping < 1:
        raise InvalidInput(f"damping must be at least 0 and below 1, not {options.damping}")


def choose_method(
    options: ProblemOptions, stored: Stored, memory: int, room: int
) -> ProblemOptions:
    """Jacobi; where that cannot start, the inverse if the master and the workers have room."""
    if "q" in stored and options.kind != "iteration":
        raise InvalidInput("only the kind 'iteration' takes a matrix Q")
    if (options.kind, options.method) != ("linear", "auto"):
        return options
    matrix = stored["matrix"]
    require_square(matrix, linear.RECTANGULAR)
    if not len(linear.zero_pivots(matrix)):
        return replace(options, method="jacobi")
    limit = min(memory // linear.INVERSE_COPIES, room // 2)
    if sparse.issparse(matrix):
        limit = min(limit, AUTO_INVERSE_BYTES)
    return replace(options, method="inverse" if linear.dense_bytes(matrix) <= limit else "gradient")


def problem_type(options: ProblemOptions) -> type[Problem]:
    return PROBLEMS[options.kind][options.method]
