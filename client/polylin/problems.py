"""The kinds of problem that `Cluster.preprocess` takes.

A matrix is a NumPy array, a SciPy sparse one, or anything with a `shape` and slices of rows.
"""

from dataclasses import dataclass
from typing import Any

from polylin_common.records import ProblemOptions


@dataclass(frozen=True, eq=False)
class Linear:
    """M x = y. A solve succeeds when |y - M x| <= max(rtol |y|, atol).

    `method` is "direct" (sparse factors in parts), "inverse", "low-rank" (for kernel matrices),
    "multigrid", "schwarz", "jacobi", "gauss-seidel" or "gradient". "auto" takes the one with the
    least predicted time for set-up and all solves.

    `near_null_space` has columns that M nearly annuls, such as `rigid_body_modes`. With them,
    "multigrid" solves elasticity.
    """

    M: Any
    method: str = "auto"
    near_null_space: Any = None

    def _parts(self) -> tuple[ProblemOptions, dict[str, Any]]:
        return ProblemOptions("linear", self.method), _given(self.M, modes=self.near_null_space)


@dataclass(frozen=True, eq=False)
class Iteration:
    """x <- A x + Q y. Q is a matrix, a vector for its diagonal, or None for the identity."""

    A: Any
    Q: Any = None

    def _parts(self) -> tuple[ProblemOptions, dict[str, Any]]:
        return ProblemOptions("iteration"), _given(self.A, q=self.Q)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Minimise |M x - y|^2 + ridge |x|^2.

    With `intercept`, the first entry of the answer is a constant term that the ridge leaves alone.
    `method` is "inverse" (a QR factorization), "normal" (the normal matrix of a tall table),
    "direct" (sparse factors) or "gradient" (iterative).

    `weights` has a number for each row, which multiplies its squared error, as scikit-learn's
    `sample_weight` does. A weight may be zero, but not negative.
    """

    M: Any
    ridge: float = 0.0
    intercept: bool = False
    method: str = "auto"
    weights: Any = None

    def _parts(self) -> tuple[ProblemOptions, dict[str, Any]]:
        options = ProblemOptions("least-squares", self.method, self.ridge, self.intercept)
        return options, _given(self.M, weights=self.weights)


@dataclass(frozen=True, eq=False)
class PageRank:
    """`adjacency[i, j]` is the weight of the edge i -> j, and y is the personalization.

    `method` is "sweeps" (a worker holds the whole graph) or "power" (its rows are split).

    `dangling` has a weight for each node, as a vector or by name. The rank of nodes with no
    outgoing edge is shared out by those weights, and otherwise by the personalization.
    """

    adjacency: Any
    damping: float = 0.85
    method: str = "auto"
    dangling: Any = None

    def _parts(self) -> tuple[ProblemOptions, dict[str, Any]]:
        options = ProblemOptions("pagerank", self.method, damping=self.damping)
        return options, _given(self.adjacency, dangling=self.dangling)


def _given(matrix: Any, **others: Any) -> dict[str, Any]:
    """Return the arrays to upload, by name."""
    return {"matrix": matrix} | {name: v for name, v in others.items() if v is not None}


Problem = Linear | Iteration | LeastSquares | PageRank
