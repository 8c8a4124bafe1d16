"""PageRank by sweeps, against a plain loop and NetworkX."""

import networkx as nx
import numpy as np
import pytest

from polylin import gallery
from polylin_worker.kernels import sweeps
from tests.workers import Workers


def weighted(nodes, edges, seed):
    """With loops and dead ends."""
    adjacency = gallery.graph(nodes, edges, seed)
    adjacency.data = np.random.default_rng(seed).uniform(0.1, 10, adjacency.nnz)
    return adjacency


@pytest.mark.parametrize("block", [1, 7, 64])
def test_a_sweep_uses_each_new_rank_at_once(block, monkeypatch):
    monkeypatch.setattr(sweeps, "BLOCK", block)
    workers, y = Workers(weighted(40, 300, 0), "sweeps", kind="pagerank"), np.full(40, 1 / 40)
    walk, x = workers.method.problem.walk.toarray(), y.copy()
    for _ in range(2):
        jumped = workers.method.problem.jumps @ x
        for i in range(40):
            x[i] = 0
            x[i] = (walk[i] @ x + jumped * y[i]) / (1 - walk[i, i])
    report, found = workers.solve(y, max_iterations=2)
    assert report.outcome == "iteration_limit"
    np.testing.assert_allclose(found, x / x.sum(), rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("damping", [0, 0.85, 0.99])
def test_one_round_reaches_the_ranks_of_networkx(seed, damping):
    adjacency, y = weighted(60, 90 * (1 + seed), seed), np.c_[np.ones(60), 5 * np.eye(60, 2)]
    workers = Workers(adjacency, "sweeps", kind="pagerank", damping=damping)
    report, x = workers.solve(y, rtol=1e-11)
    assert report.outcome == "converged" and report.rounds <= 1
    graph = nx.from_scipy_sparse_array(adjacency, create_using=nx.DiGraph)
    for found, restart in zip(x.T, y.T, strict=True):
        ranks = nx.pagerank(graph, damping, dict(enumerate(restart)), 10_000, 1e-15)
        assert abs(found - list(ranks.values())).sum() <= 2e-11 / (1 - damping)


def test_a_solve_that_stops_early_reports_its_true_residual():
    workers, y = Workers(np.roll(np.eye(9), -1, 1), "sweeps", kind="pagerank"), np.eye(9, 1)
    report, x = workers.solve(y, max_iterations=1)
    assert report.residuals == pytest.approx(workers.method.problem.residual(x, y)[1])


@pytest.mark.parametrize("scale", [1e-320, 1e308])
def test_the_size_of_a_personalization_does_not_matter(scale):
    workers, y = Workers(weighted(30, 200, 0), "sweeps", kind="pagerank"), np.ones((30, 2))
    np.testing.assert_allclose(workers.solve(scale * y)[1], workers.solve(y)[1])


@pytest.mark.parametrize("wrong", [0.5, 0, -1, np.nan])
def test_wrong_ranks_are_blamed(wrong):
    def lie(operation, slot, reply):
        reply[:-1] = wrong

    honest = Workers(weighted(30, 200, 0), "sweeps", kind="pagerank")
    lying = Workers(weighted(30, 200, 0), "sweeps", kind="pagerank", lie=lie)
    np.testing.assert_allclose(lying.solve(np.ones(30))[1], honest.solve(np.ones(30))[1])
    assert lying.blamed == [0]
