"""Matrices, tables and graphs that other people published, against other people's solvers."""

import re

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

import polylin
from polylin.files import read_edges, read_matrix, read_table, read_vectors
from tests.reference import (
    exact_residual,
    exact_solution,
    fit_by_qr,
    relative_error,
    true_residual,
    worst_digit,
)
from tests.stack import frozen, metric

SYSTEMS = """1138_bus.mtx add32.rua bcsstk08.mtx cage9.mtx fs_183_1.mtx.gz gr_30_30.mtx.gz
jpwh_991.mtx memplus.mtx orsirr_1.mtx.gz pde900.mtx sherman1.mtx west0067.mtx young1c.mtx""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_defaults_solve_it_with_a_worker_frozen(cluster, data, name):
    matrix = read_matrix(data / "systems" / name)
    y = matrix @ np.ones(matrix.shape[0])
    system = cluster.preprocess(matrix)
    holder = next(w for w in cluster.workers() if f"{system.name}/0" in w.shards)
    audits = metric(cluster.metrics_address, "polylin_round_audits_total")
    with frozen(cluster.worker_pids[cluster.worker_addresses.index(holder.address)]):
        result = system.solve(y)
    assert true_residual(matrix, result.x, y) <= 1e-8
    assert metric(cluster.metrics_address, "polylin_round_audits_total") == audits
    system.drop()


@pytest.mark.parametrize("parts", [1, 2, 4])
@pytest.mark.parametrize("name", SYSTEMS)
def test_factors_in_parts_are_as_accurate_as_superlu(cluster, data, name, parts):
    matrix = read_matrix(data / "systems" / name).tocsr()
    y = np.random.default_rng(0).standard_normal(matrix.shape[0])
    bound = max(100 * true_residual(matrix, spsolve(matrix, y), y), 1e-12)
    system = cluster.preprocess(polylin.Linear(matrix, "direct"), parts=parts)
    holder = next(w for w in cluster.workers() if f"{system.name}/0" in w.shards)
    with frozen(cluster.worker_pids[cluster.worker_addresses.index(holder.address)]):
        x = system.solve(y, rtol=bound).x
    assert system.plan.parts == parts
    assert true_residual(matrix, x, y) <= bound
    system.drop()


@pytest.mark.parametrize("name", ["cage9.mtx", "jpwh_991.mtx", "gr_30_30.mtx.gz"])
def test_the_code_gives_all_ones(cluster, data, name):
    matrix = read_matrix(data / "systems" / name)
    system = cluster.preprocess(matrix, scheme="polylin", depth=2)
    assert np.abs(system.solve(matrix.sum(axis=1)).x - 1).max() < 1e-6
    system.drop()


def test_a_small_residual_can_hide_a_large_error(cluster, data):
    matrix = read_matrix(data / "systems/fs_183_1.mtx.gz")
    result = cluster.preprocess(matrix, depth=1).solve(matrix.sum(axis=1))
    assert result.residual <= 1e-8
    assert np.abs(result.x - 1).max() > 1e-3


@pytest.mark.parametrize("method", ["direct", "inverse"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_estimate_is_within_ten_times_of_the_error(cluster, data, name, method):
    matrix = sparse.csr_array(read_matrix(data / "systems" / name))
    if method == "inverse" and matrix.shape[0] > 2000:
        pytest.skip("its inverse takes too long")
    system, lu = cluster.preprocess(polylin.Linear(matrix, method)), splu(matrix.tocsc())
    noise = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for y in (noise.astype(matrix.dtype), matrix @ noise, matrix.sum(axis=1)):
        result = system.solve(y)
        error = np.linalg.norm(lu.solve(exact_residual(matrix, result.x, y)))
        sizes = [error / np.linalg.norm(result.x), result.error_estimate]
        assert max(sizes) <= max(10 * min(sizes), 1e-13)
    system.drop()


def test_least_squares_matches_lapack(cluster, data):
    wine, quality = read_table(data / "lstsq/winequality-red.csv").split("quality")
    well = read_matrix(data / "lstsq/well1850.mtx.gz")
    for matrix, dense, y in (
        (wine.values, wine.values, quality),
        (well, well.toarray(), read_vectors(data / "lstsq/well1850_rhs1.mtx.gz")),
    ):
        x = cluster.preprocess(polylin.LeastSquares(matrix)).solve(y, rtol=1e-12).x
        assert relative_error(x, np.linalg.lstsq(dense, y)[0]) < 1e-6


def test_longley_matches_the_certified_coefficients(cluster, data):
    certified = re.findall(r"(?m)^ +B\d +(\S+)", (data / "lstsq/Longley.dat").read_text())
    table, y = read_table(data / "lstsq/longley.csv", ignore=["Obs"]).split("TOTEMP")
    x = cluster.preprocess(polylin.LeastSquares(table.values, intercept=True)).solve(y).x
    np.testing.assert_allclose(x, np.array(certified, float), rtol=1e-7)
    exact = exact_solution(np.c_[np.ones(len(y)), table.values], y, least_squares=True)
    problem = polylin.LeastSquares(table.values, intercept=True, method="direct")
    for found in (x, cluster.preprocess(problem).solve(y).x):
        assert worst_digit(found, exact) <= 10 * worst_digit(fit_by_qr(table.values, y), exact)


@pytest.mark.parametrize(
    ("name", "kind"), [("wiki-Vote", nx.DiGraph), ("facebook_combined", nx.Graph)]
)
def test_pagerank_matches_networkx(cluster, data, name, kind):
    path = data / "graphs" / f"{name}.txt"
    graph = read_edges(path, undirected=kind is nx.Graph)
    ranks = cluster.preprocess(polylin.PageRank(graph.adjacency)).solve().x
    expected = nx.pagerank(nx.read_edgelist(path, create_using=kind), tol=1e-15, max_iter=1000)
    assert np.abs(ranks - [expected[node] for node in graph.nodes]).sum() < 1e-7


def test_pagerank_matches_ldbc(cluster, data):
    graph = read_edges(data / "graphs/ldbc/pr-dir-input", adjacency_list=True)
    expected = dict(map(str.split, (data / "graphs/ldbc/pr-dir-output").read_text().splitlines()))
    ranks = cluster.preprocess(polylin.PageRank(graph.adjacency)).solve().x
    np.testing.assert_allclose(ranks, [float(expected[node]) for node in graph.nodes], rtol=1e-4)
