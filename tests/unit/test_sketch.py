"""The sketch, against the true residual."""

import numpy as np
import pytest

from polylin import gallery
from polylin_common.records import SolveOptions
from polylin_master.drivers.solver import Solver
from tests.reference import (
    build_method,
    build_problem,
    local_solver,
    relative_error,
    run_driver,
    true_residual,
)
from tests.workers import Workers

SIZE = 300


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def forbid_the_exact_residual(solver, monkeypatch):
    def of_zero(x, y, residual=solver.problem.residual):
        assert not x.any(), "the matrix was read"
        return residual(x, y)

    assert solver.sketches
    monkeypatch.setattr(solver.problem, "residual", of_zero)
    return solver


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("shape", ["random", "one row"])
def test_nothing_passes_that_the_exact_verdict_would_fail(dtype, spread, shape):
    random = np.random.default_rng(1)
    rows = 10.0 ** random.uniform(-spread, spread, (SIZE, 1))
    matrix = rows * (gallery.dense(SIZE) + (0.01j * normal(SIZE, SIZE) if dtype is complex else 0))
    y = rows * random.standard_normal((SIZE, 200)).astype(dtype)
    missed = random.standard_normal(y.shape) if shape == "random" else 17 * np.eye(*y.shape)
    x = np.linalg.solve(matrix / rows, y / rows - missed * np.geomspace(1e-8, 1e-4, 200))
    solver = Solver(build_problem(matrix), drive=None)
    seen = solver.verdict(y, SolveOptions(1e-6, verify="sketch")).estimate(x)
    exact = solver.verdict(y, SolveOptions(1e-6)).examine(x)[1]
    assert seen.passed.sum() >= 20 and (~exact.passed).sum() >= 20
    assert exact.passed[seen.passed].all()
    above_rounding = exact.plain > 1e-13 * np.linalg.norm(y, axis=0)
    assert (abs(np.log(seen.plain / exact.plain))[above_rounding] < np.log(4)).all()


@pytest.mark.parametrize(
    ("name", "matrix", "options"),
    [
        ("jacobi", gallery.dense(SIZE), {"depth": 3}),
        ("jacobi", gallery.dense(SIZE), {"driver": "stationary"}),
        ("jacobi", gallery.dense(SIZE), {"x0": normal(SIZE, 2)}),
        ("low-rank", gallery.kernel(SIZE)[:], {}),
    ],
)
def test_an_iteration_never_reads_the_matrix(name, matrix, options, monkeypatch):
    method, y = build_method(matrix, method=name), normal(SIZE, 2, seed=2)
    solver = forbid_the_exact_residual(local_solver(method, options.get("depth", 1)), monkeypatch)
    report, x, _ = run_driver(method, y, solver=solver, verify="sketch", **options)
    assert (report.outcome, report.verified) == ("converged", "sketch")
    assert max(report.residuals) / 3 < true_residual(matrix, x, y) <= 1e-8


def test_restarts_take_their_residual_from_the_workers(monkeypatch):
    monkeypatch.setattr("polylin_master.drivers.gmres.cycle_length", lambda *_: 4)
    matrix, y = np.eye(SIZE) - gallery.contraction(SIZE), normal(SIZE)
    method = build_method(matrix, method="jacobi")
    solver = forbid_the_exact_residual(local_solver(method), monkeypatch)
    report, x, _ = run_driver(method, y, solver=solver, verify="sketch")
    assert report.verified == "sketch" and report.rounds > 20
    assert true_residual(matrix, x, y) <= 1e-8


def test_the_inverse_is_judged_and_its_error_estimated_by_sketches(monkeypatch):
    matrix, x = np.round(100 * normal(SIZE, SIZE)), np.round(100 * normal(SIZE, seed=3))
    workers = Workers(matrix, "inverse")
    forbid_the_exact_residual(workers.solver, monkeypatch)
    report, found = workers.solve(matrix @ x, verify="sketch")
    assert (report.verified, report.rounds) == ("sketch", 1)
    assert relative_error(found, x) / 10 < report.error_estimate < 1e-9


@pytest.mark.parametrize(
    ("options", "outcome"),
    [({"max_iterations": 3}, "iteration_limit"), ({"rtol": 1e-14}, "converged")],
)
def test_failures_and_tolerances_near_rounding_get_the_exact_residual(options, outcome):
    matrix, y = gallery.dense(SIZE), normal(SIZE)
    report, x, _ = run_driver(build_method(matrix), y, verify="sketch", **options)
    assert (report.outcome, report.verified) == (outcome, "exact")
    assert report.residuals[0] == pytest.approx(true_residual(matrix, x, y), rel=0.1, abs=1e-15)
