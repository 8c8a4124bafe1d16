"""`pagerank`, with the arguments, results and errors of NetworkX's."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

import polylin
from polylin.compat.kept import KeptMatrix
from polylin_common.arrays import Array

Weights = Mapping[Hashable, float] | None


def pagerank(
    G: Any,
    alpha: float = 0.85,
    personalization: Weights = None,
    max_iter: int = 100,
    tol: float = 1.0e-6,
    nstart: Weights = None,
    weight: str | None = "weight",
    dangling: Weights = None,
) -> dict[Hashable, float]:
    """Return the PageRank of each node of a NetworkX graph, as `networkx.pagerank` does.

    As there, it succeeds if one more power step would change the ranks by under `len(G) * tol` in
    all. But it aims for `tol` itself, so large graphs get more digits.
    """
    import networkx as nx

    if not (nodes := list(G)):
        return {}
    adjacency = nx.to_scipy_sparse_array(G, nodes, float, weight)
    adjacency.sum_duplicates()
    y, x0, onward = (_vector(each, nodes) for each in (personalization, nstart, dangling))
    if y is not None and not y.sum():
        raise ZeroDivisionError("the personalization sums to zero")
    if max_iter < 1:
        raise nx.PowerIterationFailedConvergence(max_iter)
    if not 0 <= alpha < 1:
        raise polylin.InvalidInput(f"alpha must be at least 0 and below 1, not {alpha}")
    kind = ("pagerank", alpha, None if onward is None else onward.tobytes())
    problem = partial(polylin.PageRank, damping=alpha, dangling=onward)
    try:
        graph = KeptMatrix(adjacency, kind, problem, solves=1)
        result = graph.solve(y, x0=x0, rtol=tol, max_iterations=max_iter)
    except polylin.NotConverged as failure:
        result = failure.result
    if not (result.residual is not None and result.residual < len(nodes) * tol):
        raise nx.PowerIterationFailedConvergence(max_iter)
    return dict(zip(nodes, result.x.tolist(), strict=True))


def _vector(weights: Weights, nodes: Sequence[Hashable]) -> Array | None:
    """A node that is left out has the weight 0, and a key that is no node is ignored."""
    return None if weights is None else np.array([weights.get(n, 0) for n in nodes], float)
