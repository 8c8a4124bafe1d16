"""The problems: what A and b are, what the true residual is, and what the answer means."""

import contextlib
from dataclasses import dataclass, replace

from scipy import sparse

from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions
from polylin_master.problems import linear
from polylin_master.problems.base import Problem, Stored, require_square
from polylin_master.problems.iteration import Iteration
from polylin_master.problems.least_squares import Gradient, LeastSquares
from polylin_master.problems.pagerank import PageRank
from polylin_master.spectrum import Spectrum

__all__ = ["Problem", "Stored", "build", "check_options", "problem_type"]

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
# A spectrum this wide, in whatever units, means a diagonal entry that is as good as zero.
JACOBI_RADIUS = 1e3


@dataclass(frozen=True)
class Built:
    problem: Problem
    derived: Stored
    spectrum: Spectrum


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


def build(options: ProblemOptions, stored: Stored, memory: int, room: int) -> Built:
    """Derive the problem from its upload, settling the method if that was left to us."""
    if "q" in stored and options.kind != "iteration":
        raise InvalidInput("only the kind 'iteration' takes a matrix Q")

    def attempt(method: str) -> Built:
        chosen = replace(options, method=method)
        derived = problem_type(chosen).derive(chosen, stored, memory)
        problem = problem_type(chosen)(chosen, {**stored, **derived})
        return Built(problem, derived, Spectrum.of(problem.a, problem.direct))

    if (options.kind, options.method) != ("linear", "auto"):
        return attempt(options.method)
    matrix = stored["matrix"]
    require_square(matrix, linear.RECTANGULAR)
    limit = min(memory // linear.INVERSE_COPIES, room // 2)
    if sparse.issparse(matrix):
        limit = min(limit, AUTO_INVERSE_BYTES)
    invertible, jacobi = linear.dense_bytes(matrix) <= limit, None
    # Jacobi is refused for a zero diagonal, and the inverse for a singular matrix.
    with contextlib.suppress(InvalidInput):
        jacobi = attempt("jacobi")
        if jacobi.spectrum.radius <= JACOBI_RADIUS:
            return jacobi
    with contextlib.suppress(InvalidInput):
        if invertible and linear.refines((inverse := attempt("inverse")).problem):
            return inverse
    return jacobi or attempt("gradient")


def problem_type(options: ProblemOptions) -> type[Problem]:
    return PROBLEMS[options.kind][options.method]
