"""Problems and drivers, with a plain loop for the rounds."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from polylin import gallery
from polylin.files import read_matrix
from polylin_common.errors import InvalidInput
from polylin_master.drivers import gmres
from polylin_master.solves.error_bound import predict_iterations
from tests.reference import build_method, relative_error, run_driver, true_residual

# Rounds to 1e-8 at depths 1, 2, 4 and 16 of a reference CG and GMRES(200) with the same weights.
REFERENCE_ROUNDS = {
    "1138_bus": (963, 533, 283, 88),
    "bcsstk08": (154, 98, 54, 20),
    "sherman1": (254, 141, 78, 24),
    "jpwh_991": (54, 31, 23, 13),
    "pde900": (120, 67, 45, 19),
    "memplus": (203, 185, 155, 110),
}


@pytest.mark.parametrize("name", REFERENCE_ROUNDS)
def test_rounds_are_close_to_the_reference(data, name):
    matrix = read_matrix(data / "systems" / f"{name}.mtx")
    built, y = build_method(matrix), matrix @ np.ones(matrix.shape[0])
    for depth, rounds in zip((1, 2, 4, 16), REFERENCE_ROUNDS[name], strict=True):
        report, x, _ = run_driver(built, y, depth)
        assert true_residual(matrix, x, y) <= 1e-8
        assert report.rounds <= 1.3 * rounds


@pytest.mark.parametrize("method", ["jacobi", "gauss-seidel", "gradient", "inverse"])
@pytest.mark.parametrize("driver", ["krylov", "stationary"])
@pytest.mark.parametrize("form", ["dense", "sparse", "complex", "hermitian", "negative"])
def test_every_method_and_driver_agrees_with_lapack(method, driver, form):
    random = np.random.default_rng(0)
    matrix = gallery.dense(30) * random.uniform(1, 2, (30, 1))
    if form in ("complex", "hermitian"):
        matrix = matrix + 0.02j * random.standard_normal((30, 30))
    if form in ("hermitian", "negative"):
        matrix = (matrix + matrix.conj().T) * (-1 if form == "negative" else 1)
    y = random.standard_normal((30, 3))
    built = build_method(sparse.csr_array(matrix) if form == "sparse" else matrix, method=method)
    report, x, job = run_driver(
        built, y, 1 if method == "inverse" else 3, driver=driver, rtol=1e-11
    )
    assert report.outcome == "converged"
    assert relative_error(x, np.linalg.solve(matrix, y)) < 1e-9
    assert max(report.residuals) == pytest.approx(true_residual(matrix, x, y), rel=1e-2, abs=1e-15)
    assert len(job.history) == report.rounds + 1
    assert (job.history[0], job.history[-1]) == (1, max(report.residuals))


@pytest.mark.parametrize("method", ["jacobi", "gauss-seidel"])
def test_exact_steps_are_the_textbook_iterates(method):
    matrix = gallery.poisson(4).toarray() + np.diag(np.arange(16.0))
    splitting = np.diag(np.diag(matrix)) if method == "jacobi" else np.tril(matrix)
    y, x0 = np.random.default_rng(0).standard_normal((2, 16, 1))
    expected = x0
    for _ in range(7):
        expected = expected + np.linalg.solve(splitting, y - matrix @ expected)
    report, x, _ = run_driver(build_method(matrix, method=method), y, 3, x0, iterations=7)
    assert (report.outcome, report.rounds, report.residuals) == ("completed", 3, ())
    assert relative_error(x, expected) < 1e-13


@pytest.mark.parametrize("seed", range(40))
def test_success_always_means_that_the_true_residual_passed(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 25))
    left, right = (np.linalg.qr(random.standard_normal((size, size)))[0] for _ in range(2))
    values = np.logspace(0, -random.integers(0, 20), size) * random.choice([1, 1, -1], size)
    matrix = left * values @ (left.T if seed % 2 else right)
    y, driver = random.standard_normal(size), random.choice(["krylov", "stationary"])
    report, x, _ = run_driver(build_method(matrix), y, int(random.integers(1, 9)), driver=driver)
    with np.errstate(all="ignore"):
        passed = true_residual(matrix, x, y) <= 1e-8
    assert report.succeeded == passed
    assert bool(report.advice) != passed


@pytest.mark.parametrize("depth", [1, 4])
def test_an_indefinite_matrix_that_looks_definite_falls_back_to_gmres(depth):
    matrix = gallery.poisson(30) - 0.022 * sparse.eye_array(900)
    y = np.random.default_rng(0).standard_normal(900)
    report, x, _ = run_driver(built := build_method(matrix), y, depth)
    assert built.spectrum.definite
    assert report.driver == "gmres"
    assert true_residual(matrix, x, y) <= 1e-8


@pytest.mark.parametrize("driver", ["krylov", "stationary"])
def test_an_inconsistent_system_stagnates_early(driver):
    laplacian = nx.laplacian_matrix(nx.cycle_graph(21)).astype(float)
    report, _, _ = run_driver(build_method(laplacian), np.arange(21.0), 2, driver=driver)
    assert report.outcome == "stagnated"
    assert report.iterations < 5000


@pytest.mark.parametrize("limit", [0, 1, 3, 10, 30])
def test_krylov_keeps_to_the_iteration_limit(limit):
    built = build_method(gallery.poisson(30))
    report, _, _ = run_driver(built, np.ones(900), 4, max_iterations=limit)
    assert (report.outcome, report.iterations) == ("iteration_limit", limit)


def test_an_unreachable_tolerance_says_so():
    y = np.random.default_rng(0).standard_normal(100)
    report, _, _ = run_driver(build_method(gallery.poisson(10)), y, rtol=1e-19)
    assert report.outcome == "stagnated"
    assert "loosen rtol" in report.advice


@pytest.mark.parametrize(("size", "method"), [(100, "inverse"), (20_000, "gradient")])
def test_auto_never_makes_a_large_sparse_matrix_dense(size, method):
    shift = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    assert build_method(shift).name == method


@pytest.mark.parametrize("pivot", [1e-9, 1e-16, 1e-300])
def test_a_diagonal_entry_that_is_as_good_as_zero_counts_as_zero(pivot):
    matrix = gallery.poisson(20).tolil()
    matrix[57, 57] = pivot
    built = build_method(matrix)
    assert built.name == "inverse"
    assert run_driver(built, np.ones(400))[0].succeeded


def test_a_singular_but_consistent_system_with_a_zero_diagonal():
    matrix = sparse.block_diag([gallery.poisson(8), [[0.0]]])
    y = matrix @ np.ones(65)
    assert true_residual(matrix, run_driver(build_method(matrix), y)[1], y) <= 1e-8


def test_columns_that_stall_on_short_shared_cycles_are_solved_one_by_one(monkeypatch):
    monkeypatch.setattr(gmres, "BASIS_BYTES", 8 * 60 * 60)
    matrix = np.roll(np.eye(60), 1, axis=0) + 0.05 * np.eye(60)
    y = np.eye(60, 3)
    assert true_residual(matrix, run_driver(build_method(matrix), y)[1], y) <= 1e-8


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("own_constant", [False, True])
def test_a_column_far_from_zero_keeps_its_slope(form, own_constant):
    random = np.random.default_rng(0)
    t, flag = np.arange(100.0), random.random(100) < 0.2
    y = 0.5 * t + 3 * flag + random.standard_normal(100)
    expected = np.linalg.lstsq(np.c_[t, flag, np.ones(100)], y)[0]
    matrix = np.c_[1.7e9 + t, flag, np.full((100, int(own_constant)), 2.0)]
    built = build_method(form(matrix), kind="least-squares", intercept=not own_constant)
    report, x, _ = run_driver(built, y)
    assert report.succeeded
    constant = expected[2] - 1.7e9 * expected[0]
    wanted = [*expected[:2], constant / 2] if own_constant else [constant, *expected[:2]]
    np.testing.assert_allclose(x, wanted, rtol=1e-6)
    assert run_driver(built, y, x0=x[:, None], rtol=1e-7)[0].rounds == 0


@pytest.mark.parametrize("form", ["dense", "sparse", "complex"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.5])
def test_least_squares_agrees_with_lapack(form, intercept, ridge):
    random = np.random.default_rng(1)
    matrix = (random.standard_normal((50, 6)) + 2) * np.logspace(-3, 3, 6)
    matrix = matrix * np.exp(1j * random.random((50, 6))) if form == "complex" else matrix
    y = random.standard_normal((50, 2)) + 10
    design = np.hstack([np.ones((50, int(intercept))), matrix])
    penalty = np.sqrt(ridge) * np.eye(6, design.shape[1], int(intercept))
    expected = np.linalg.lstsq(np.vstack([design, penalty]), np.vstack([y, np.zeros((6, 2))]))[0]
    matrix = sparse.csr_array(matrix) if form == "sparse" else matrix
    built = build_method(matrix, kind="least-squares", ridge=ridge, intercept=intercept)
    _, x, _ = run_driver(built, y, 2, rtol=1e-12)
    np.testing.assert_allclose(x, expected, rtol=1e-7)
    assert run_driver(built, y, 2, x0=x, rtol=1e-10)[0].rounds == 0


def test_least_squares_survives_constant_and_empty_columns_and_an_orthogonal_y():
    t = np.arange(7.0)
    built = build_method(np.c_[t, np.full(7, 0.1), 0 * t], kind="least-squares", intercept=True)
    report, x, _ = run_driver(built, np.c_[3 + 2 * t, (t - 3) ** 2 - 4, np.full(7, 0.7)])
    assert report.succeeded
    np.testing.assert_allclose(x, [[3, 0, 0.7], [2, 0, 0], [0, 0, 0], [0, 0, 0]], atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_pagerank_agrees_with_networkx(seed):
    random = np.random.default_rng(seed)
    adjacency = sparse.random_array((60, 60), density=0.03, format="csr", rng=random)
    y = random.random((60, 3)) * (random.random((60, 3)) < 0.3)
    _, x, _ = run_driver(build_method(adjacency, kind="pagerank", damping=0.9), y, seed + 1)
    graph = nx.from_scipy_sparse_array(adjacency, create_using=nx.DiGraph)
    for column in range(3):
        ranks = nx.pagerank(graph, 0.9, dict(enumerate(y[:, column])), 10_000, 1e-15)
        assert np.abs(x[:, column] - list(ranks.values())).sum() < 1e-7
    assert x.min() >= 0


@pytest.mark.parametrize("matrix", [gallery.dense(40), 7 * gallery.poisson(16)])
def test_the_predicted_steps_reach_the_error_bound_and_not_much_more(matrix):
    built = build_method(matrix)
    exact = np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
    steps = predict_iterations(built, matrix @ exact, None, 1e-6).iterations
    errors = [
        np.linalg.norm(run_driver(built, matrix @ exact, iterations=n)[1] - exact)
        for n in (steps, steps // 4)
    ]
    assert errors[0] <= 1e-6 < errors[1]


def test_there_is_no_prediction_without_a_contraction():
    with pytest.raises(InvalidInput, match="2-norm 2"):
        predict_iterations(build_method([[1, 2], [2, 1]]), np.ones((2, 1)), None, 1e-6)
