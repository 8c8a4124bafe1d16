"""Inputs on which a small residual, or a failed check, is known to mislead."""

import json

import numpy as np
import pytest
from scipy import io, sparse

import polylin
from polylin import Iteration, LeastSquares, Linear, gallery
from tests.reference import exact_solution, plain_steps, relative_error
from tests.stack import metric, run_cli

pytestmark = pytest.mark.filterwarnings("error::polylin.AccuracyWarning")
SOLVERS = pytest.mark.parametrize(
    ("method", "plan", "driver"),
    [
        ("auto", {}, "krylov"),
        ("direct", {"parts": 2}, "krylov"),
        ("multigrid", {}, "krylov"),
        ("schwarz", {}, "krylov"),
        ("jacobi", {}, "krylov"),
        ("jacobi", {"scheme": "polylin", "depth": 2}, "krylov"),
        ("jacobi", {"depth": 16}, "stationary"),
        ("gauss-seidel", {}, "krylov"),
    ],
    ids=str,
)


@pytest.fixture(autouse=True)
def nobody_is_set_aside(cluster):
    yield
    assert metric(cluster.metrics_address, "polylin_worker_faults_total") == 0


def second_differences(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def solve(cluster, problem, y, driver="krylov", iterations=None, **plan):
    system = cluster.preprocess(problem, **plan)
    try:
        return system.solve(y, driver=driver, iterations=iterations)
    finally:
        system.drop()


@SOLVERS
@pytest.mark.parametrize(("size", "g"), [(3, 1e-9), (10, 1e9)])
def test_boundary_rows_of_another_size(cluster, size, g, method, plan, driver):
    matrix, y = g * second_differences(size), np.zeros(size)
    matrix[[0, -1]], y[[0, -1]] = np.eye(size)[[0, -1]], (2, 1)
    result = solve(cluster, Linear(matrix, method), y, driver, **plan)
    assert result.x == pytest.approx(np.linspace(2, 1, size))
    assert result.residual <= 1e-8 or "float64 cannot show" in result.notes[0]


@SOLVERS
def test_a_penalty_on_the_diagonal(cluster, method, plan, driver):
    matrix, y = second_differences(50), np.zeros(50)
    matrix[0, 0], matrix[-1, -1], y[0], y[-1] = 1e30, 1e30, 1e30, 2e30
    x = solve(cluster, Linear(matrix, method), y, driver, **plan).x
    assert x == pytest.approx(np.linspace(1, 2, 50), rel=1e-5)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_residual_that_cannot_be_smaller(cluster, form):
    t, i = second_differences(300), np.arange(1, 301)
    result = solve(cluster, form(t @ t), np.ones(300))
    exact = i * (301 - i) * (301**2 + 301 * i - i**2 + 1) / 24
    assert relative_error(result.x, exact) < 1e-8 and result.error_estimate <= 1e-8
    assert result.residual <= 1e-8 or "float64 cannot show" in result.notes[0]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_residual_that_rounds_to_zero(cluster, form):
    matrix = np.array([[0.1, 0.3], [0.3, 0.9 + 1e-12]])
    result = solve(cluster, form(matrix), [1, 0])
    error = relative_error(result.x, exact_solution(matrix, [1, 0]))
    assert error <= 10 * result.error_estimate <= 1e-5


def test_a_numerically_singular_matrix_warns_and_advises(stack):
    client, master, _ = stack.cluster(2)
    laplacian = second_differences(20) - np.diag(np.eye(20)[0] + np.eye(20)[-1])
    system, y = client.preprocess(sparse.csr_array(laplacian)), laplacian @ np.arange(20.0)
    for _ in range(2):
        with pytest.warns(polylin.AccuracyWarning, match="numerically singular"):
            system.solve(y)
        master.restart()
    with pytest.raises(polylin.NotConverged, match=r"outside the range.*LeastSquares"):
        system.solve(np.ones(20))


def test_one_heavy_observation(cluster):
    matrix = np.vstack([np.eye(3), np.full(3, 1e6)])
    result = solve(cluster, LeastSquares(matrix), matrix @ [1, 2, 3])
    assert result.x == pytest.approx([1, 2, 3], rel=1e-9) and result.rank == 3


def test_a_fit_of_high_degree(cluster):
    t = np.linspace(-9, -3, 82)
    # Not symmetric about the middle, or the last coefficient would be only noise.
    y = np.tanh(t + 5.5) + 1e-3 * np.cos(40 * t)
    x = solve(cluster, LeastSquares(t[:, None] ** np.arange(1, 11), intercept=True), y).x
    np.testing.assert_allclose(x, np.polynomial.Polynomial.fit(t, y, 10).convert().coef, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_timestamps(cluster, method):
    t = np.arange(50.0)
    y = 0.5 * t + np.cos(t)
    x = solve(cluster, LeastSquares(1.7e12 + t[:, None], intercept=True, method=method), y).x
    assert x[1] == pytest.approx(np.polyfit(t, y, 1)[0], rel=1e-13)


@pytest.mark.parametrize("method", ["auto", "direct", "gradient"])
def test_a_column_that_is_constant_but_for_rounding(cluster, method):
    t = np.arange(20.0)
    matrix, y = np.c_[t, np.where(t % 3, 0.3, 0.1 + 0.2)], t + np.cos(t)
    result = solve(cluster, LeastSquares(matrix, intercept=True, method=method), y)
    assert result.x == pytest.approx([*np.polyfit(t, y, 1)[::-1], 0])
    assert result.notes[0].startswith("column 1 (counting from 0) is constant")


def test_too_few_equations(cluster):
    result = solve(cluster, LeastSquares([[1, 2]]), [5])
    assert result.x == pytest.approx([1, 2]) and result.rank == 1


@pytest.mark.parametrize("plan", [{"scheme": "polylin"}, {"parts": 3}, {}], ids=str)
def test_the_workers_hold_the_large_operator_of_a_fit(cluster, plan):
    matrix, y = np.split(np.random.default_rng(0).standard_normal((3000, 14)), [12], axis=1)
    system = cluster.preprocess(LeastSquares(matrix, method="inverse"), **plan)
    assert system.plan.total_shard_bytes > matrix.nbytes
    result = system.solve(y)
    assert result.rounds == 1 and relative_error(result.x, np.linalg.lstsq(matrix, y)[0]) < 1e-13
    system.drop()


def test_a_factored_fit_still_runs_plain_steps(cluster):
    problem, y = LeastSquares([[1, 0], [1, 1], [1, 2]]), [1, 2, 2]
    steps = solve(cluster, problem, y, iterations=3)
    assert steps.method == "gradient"
    assert steps.x == pytest.approx(solve(cluster, problem, y, iterations=3, depth=1).x)


@pytest.mark.parametrize("plan", [{}, {"scheme": "replicated", "depth": 2}], ids=str)
def test_one_huge_entry_does_not_hide_asymmetry(cluster, plan):
    x = solve(cluster, Iteration([[1e16, 0, 0], [0, 0, 0.5], [0, 0.1, 0]]), [0, 1, 1], **plan).x
    assert x == pytest.approx([0, 30 / 19, 22 / 19])


@pytest.mark.parametrize("kind", ["iteration", "linear"])
def test_the_code_does_not_mix_unknowns_of_different_sizes(cluster, kind):
    units = np.repeat([1, 1e16], 30)
    a = units[:, None] * gallery.contraction(60) / units
    a[np.diag_indices(60)] = 0
    problem = Iteration(a) if kind == "iteration" else Linear(np.eye(60) - a)
    x = solve(cluster, problem, units, iterations=16, scheme="polylin", depth=2).x
    np.testing.assert_allclose(x, plain_steps(a, 0 * units, units, [1] * 16), rtol=1e-10)


@pytest.mark.parametrize("iterations", [None, 16])
def test_rounding_is_not_taken_for_lying(cluster, iterations):
    u, v = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 2)))[0].T
    # Below about 1e4, the rounding is within the tolerance of the check.
    problem = Iteration(np.eye(60) / 2 + 1e6 * np.outer(u, v))
    with pytest.raises(polylin.NotConverged, match=r"failed its check.*smaller depth") as caught:
        solve(cluster, problem, np.ones(60), "krylov", iterations, scheme="polylin", depth=4)
    assert caught.value.result.outcome == "unstable"


def test_nothing_to_solve(cluster):
    with pytest.raises(polylin.InvalidInput, match="no columns"):
        solve(cluster, np.eye(2), np.ones((2, 0)))


def test_a_y_whose_length_overflows(cluster):
    with pytest.raises(polylin.InvalidInput, match="length of y overflows"):
        solve(cluster, np.eye(6), np.full(6, 1e308))


def test_big_endian_sparse_values(cluster):
    matrix = sparse.dia_array((np.array([[2, 4]], ">f8"), [0]), (2, 2))
    assert solve(cluster, matrix, [2, 2]).x == pytest.approx([1, 0.5])


def test_the_command_line_makes_up_a_y_that_tests_something(env, tmp_path):
    io.mmwrite(tmp_path / "l.mtx", sparse.coo_array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]))
    done = run_cli("solve", "l.mtx", "--json", env=env, cwd=tmp_path)
    assert np.diff(json.loads(done.stdout)["x"]) == pytest.approx([1, 1])
    assert "M 1 is zero" in done.stderr and "warning: the matrix is numerically" in done.stderr
    assert "AccuracyWarning" not in done.stderr


def test_the_command_line_names_the_column_that_it_leaves_out(env, tmp_path):
    (tmp_path / "t.csv").write_text("t,flat,y\n0,7,1\n1,7,2\n2,7,2\n")
    done = run_cli("lstsq", "t.csv", "--target=y", "--intercept", env=env, cwd=tmp_path)
    assert "column 'flat' is constant" in done.stderr
    assert "rank      2 of 3" in done.stdout and "relative error of about" in done.stdout
