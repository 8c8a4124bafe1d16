"""Checks for `--system`. A stored system has no names, so the answer gets those of a file.

They are wrong if the file is not the one that was registered, or is read with other flags.
"""

from typing import Any

import polylin
from polylin_common.errors import InvalidInput
from polylin_common.records import ProblemOptions, SystemInfo

# An answer that is further than this, and than 1,000 times its tolerance, from solving the file's
# problem is for another problem.
LEAST_MISFIT = 1e-5
AGAIN = "register it again to change that"


def require_same_problem(info: SystemInfo, problem: Any) -> None:
    """Refuse flags or a file that ask for another problem than the stored one."""
    stored, name = info.problem, f"system {info.name!r}"
    if isinstance(problem, polylin.PageRank) and stored.kind == "pagerank":
        if problem.damping not in (ProblemOptions.damping, stored.damping):
            raise InvalidInput(f"{name} has a damping of {stored.damping:g}; {AGAIN}")
    elif isinstance(problem, polylin.LeastSquares):
        _require_same_fit(info, problem)


def _require_same_fit(info: SystemInfo, fit: Any) -> None:
    stored, name = info.problem, f"system {info.name!r}"
    if stored.intercept != fit.intercept:
        cause = "has an intercept, so pass" if stored.intercept else "has no intercept, so omit"
        raise InvalidInput(f"{name} {cause} --intercept")
    if fit.ridge not in (0, stored.ridge):
        raise InvalidInput(f"{name} has a ridge of {stored.ridge:g}; {AGAIN}")
    if (given := fit.M.shape[1] + fit.intercept) != info.columns:
        raise InvalidInput(
            f"{name} has {info.columns} coefficients, and this table gives {given}; pass the same "
            "--ignore and --weights as to `polylin preprocess`"
        )


def _misfit_of_ranks(info: SystemInfo, graph: Any, y: Any, x: Any) -> float:
    """Return how much rank the nodes lack, beside what this graph would pass on to them."""
    import numpy as np

    damping, degrees = info.problem.damping, graph.adjacency.sum(axis=1)[:, None]
    passed_on = graph.adjacency.T @ np.divide(x, degrees, out=np.zeros_like(x), where=degrees > 0)
    # Each node also gets a share from the dangling nodes, which only the master knows.
    rest = x - damping * passed_on - (1 - damping) * y / y.sum(axis=0)
    return float(np.maximum(-rest, 0).sum(axis=0).max())


def _misfit_of_fit(info: SystemInfo, fit: Any, y: Any, x: Any) -> float:
    """Return the largest slope of the squared error at x, as a share of its terms."""
    import numpy as np

    from polylin_common.operators import panels

    constant, slopes = (x[0], x[1:]) if fit.intercept else (0, x)
    gradient, terms = -info.problem.ridge * slopes, np.full(slopes.shape, 1e-300)
    for rows in panels(len(y), 8 * len(slopes)):
        table, weights = fit.M[rows], 1 if fit.weights is None else fit.weights[rows, None]
        gradient = gradient + table.conj().T @ (weights * (y[rows] - table @ slopes - constant))
        sizes = abs(y[rows]) + abs(table) @ abs(slopes) + abs(constant)
        terms += abs(table).T @ (weights * sizes)
    return float((abs(gradient) / terms).max())


def doubt_about_names(info: SystemInfo, problem: Any, y: Any, x: Any, rtol: float) -> str:
    """Return a warning if x does not solve the problem in the file; else ""."""
    is_graph = isinstance(problem, polylin.PageRank)
    misfit, things = (_misfit_of_ranks, "nodes") if is_graph else (_misfit_of_fit, "columns")
    y, x = y.reshape(len(y), -1), x.reshape(len(x), -1)
    if misfit(info, problem, y, x) <= max(LEAST_MISFIT, 1000 * rtol):
        return ""
    return (
        f"this is the answer of system {info.name!r}, which is not the problem in this file, so "
        f"the names may be wrong; give the {things} in the same order, with the same flags, as to "
        "`polylin preprocess`"
    )
