"""Weighted fits against scikit-learn, and PageRank's `dangling` against NetworkX."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, Ridge

from polylin_common.errors import PolyLinError
from tests.reference import build_method, relative_error, run_driver
from tests.workers import Workers

FORMS = [
    ("inverse", np.array),
    ("inverse", sparse.csr_array),
    ("normal", np.array),
    ("normal", sparse.csr_array),
    ("direct", sparse.csr_array),
    ("gradient", np.array),
    ("gradient", sparse.csr_array),
]


def solve(matrix, y, method, **options):
    if method in ("gradient", "power"):
        report, x, _ = run_driver(build_method(matrix, method=method, **options), y, rtol=1e-11)
    else:
        report, x = Workers(matrix, method, **options).solve(y, rtol=1e-11)
    assert report.succeeded, report.advice
    return x


def fit(matrix, y, method, **options):
    return solve(matrix, y, method, kind="least-squares", **options)


def observations(seed, rows=60):
    """Some columns are mostly zeros, others far from their centre, and a third of the weights 0."""
    random = np.random.default_rng(seed)
    table = random.standard_normal((rows, 5)) * (random.random((rows, 5)) < [1, 1, 0.3, 0.4, 1])
    table = table * [1, 100, 1, 0.01, 1] + [0, 50, 0, 0, 10]
    weights = random.lognormal(0, 2, rows) * (random.random(rows) > 1 / 3)
    return table, table @ random.standard_normal(5) + 3 + random.standard_normal(rows), weights


@pytest.mark.parametrize(("method", "form"), FORMS)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.5])
def test_a_weighted_fit_is_that_of_scikit_learn(method, form, intercept, ridge):
    for seed in range(3):
        table, y, weights = observations(seed)
        model = Ridge(ridge, solver="svd") if ridge else LinearRegression()
        model.set_params(fit_intercept=intercept).fit(table, y, sample_weight=weights)
        expected = np.r_[[model.intercept_] * intercept, model.coef_]
        x = fit(form(table), y, method, weights=weights, intercept=intercept, ridge=ridge)
        np.testing.assert_allclose(x, expected, rtol=1e-8)


@pytest.mark.parametrize(("method", "form"), FORMS)
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_whole_weights_repeat_rows_and_a_row_of_weight_0_may_hold_anything(method, form, unit):
    table, y, _ = observations(3)
    table = np.c_[table * (1 + 1j * np.arange(5)), np.full(60, 2.0)]
    counts = np.arange(60) % 4
    expected = np.linalg.lstsq(np.repeat(table, counts, axis=0), np.repeat(y, counts))[0]
    table[counts == 0], y[counts == 0] = 1e30, -1e30
    assert relative_error(fit(form(table), y, method, weights=unit * counts), expected) < 1e-8


@pytest.mark.parametrize("method", ["inverse", "normal"])
def test_a_column_that_only_rows_of_weight_0_tell_apart_is_dependent(method):
    table, y, weights = observations(4)
    table = np.c_[table, np.where(weights > 0, table[:, 0], 7)]
    model = LinearRegression().fit(table, y, sample_weight=weights)
    x = fit(table, y, method, weights=weights, intercept=True)
    np.testing.assert_allclose(x, np.r_[model.intercept_, model.coef_], rtol=1e-8)


@pytest.mark.parametrize(("method", "form"), FORMS)
@pytest.mark.parametrize("heavy", [1e20, 1e32, 1e60])
def test_one_very_heavy_row_gives_the_fit_through_it_or_says_that_it_cannot(method, form, heavy):
    table, y, _ = observations(6)
    slopes = np.linalg.lstsq(table[1:] - table[0], y[1:] - y[0])[0]
    options = {"kind": "least-squares", "intercept": True, "weights": np.r_[heavy, np.ones(59)]}
    try:
        if method == "gradient":
            report, x, _ = run_driver(build_method(form(table), method=method, **options), y)
        else:
            report, x = Workers(form(table), method, **options).solve(y)
    except PolyLinError:
        assert heavy > 1e20 or method == "normal"
        return
    right = relative_error(x, np.r_[y[0] - table[0] @ slopes, slopes]) < 1e-3
    assert right or report.warning or not report.succeeded


def test_with_fewer_weighted_rows_than_columns_x_is_the_shortest():
    table, y, _ = observations(5)
    weights = np.r_[1.0, 2, 3, np.zeros(57)]
    x = fit(table, y, "inverse", weights=weights)
    assert relative_error(x, np.linalg.lstsq(table[:3], y[:3])[0]) < 1e-10


@pytest.mark.parametrize("method", ["sweeps", "power"])
@pytest.mark.parametrize("damping", [0.0, 0.5, 0.85, 0.98])
@pytest.mark.parametrize("edges", [0, 30, 400])
def test_dangling_is_that_of_networkx(method, damping, edges):
    random, graph = np.random.default_rng(edges), nx.gnm_random_graph(40, edges, 1, directed=True)
    y, onward = random.random((2, 40)) * (random.random((2, 40)) < 0.3)
    google = nx.google_matrix(graph, damping, dict(enumerate(y)), dangling=dict(enumerate(onward)))
    expected = np.linalg.solve(np.eye(40) - google.T + 1, np.ones(40))
    adjacency = nx.to_scipy_sparse_array(graph, dtype=float)
    x = solve(adjacency, y, method, kind="pagerank", damping=damping, dangling=onward)
    assert abs(x - expected).sum() < 1e-9
