"""What a success promises, against solutions in rational numbers."""

import contextlib
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from polylin import gallery
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_master.numerics.doubled import doubled_residual
from tests.reference import build_method, exact_solution, relative_error, run_driver
from tests.workers import Workers

FACTORING = [("inverse", 1), ("direct", 1), ("direct", 2)]


def conditioned(random, size, digits):
    """A banded matrix with a condition number near 10^digits."""
    matrix = np.triu(np.tril(random.standard_normal((size, size)), 2), -2)
    values = np.linalg.eigvals(matrix + matrix.T).real
    singular = matrix + matrix.T - values[0] * np.eye(size)
    return (singular + 10.0**-digits * np.eye(size)) * random.uniform(0.5, 2, size)


def units(random, size):
    return 10.0 ** (random.choice([0, 3, 12]) * random.uniform(-1, 1, size))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_doubled_residual_survives_total_cancellation(form, dtype):
    random, exact = np.random.default_rng(0), np.vectorize(Fraction, [object])
    matrix = random.standard_normal((9, 18)).view(dtype) * (random.random((9, 1)) < 0.8)
    x = 1e6 * random.standard_normal((matrix.shape[1], 4)).view(dtype)
    y = matrix @ x
    a, b, c, d = map(exact, (matrix.real, matrix.imag, x.real, x.imag))
    real, imaginary = exact(y.real) - a @ c + b @ d, exact(y.imag) - a @ d - b @ c
    expected = real.astype(float) + 1j * imaginary.astype(float)
    assert relative_error(doubled_residual(form(matrix), x, y), expected) < 1e-12


@pytest.mark.parametrize(("method", "parts"), FACTORING)
@pytest.mark.parametrize("seed", range(80))
def test_the_error_of_a_success_is_within_its_estimate(seed, method, parts):
    random = np.random.default_rng(seed)
    size, digits, rtol = random.integers(4, 14), seed % 20, random.choice([1e-4, 1e-8, 1e-13])
    rows, columns = units(random, size), units(random, size)
    matrix = rows[:, None] * conditioned(random, size, digits) * columns
    y = random.standard_normal(size)
    y = [y, rows * y, matrix @ y, matrix @ (y / columns)][seed // 20]
    transposed = method == "direct" and seed % 3 == 0
    try:
        workers = Workers(matrix.T if transposed else matrix, method, parts)
    except (InvalidInput, ShardRefused):
        assert digits > 13
        return
    report, x = workers.solve(y, transposed, rtol=rtol)
    assert report.succeeded or digits > 9
    if report.succeeded:
        error = relative_error(x, exact_solution(matrix, y))
        assert error <= 100 * max(rtol, report.error_estimate)
        assert report.warning or error < 1e-2
        assert report.residuals[0] <= rtol or "float64 cannot show" in report.notes[0]
    assert not workers.blamed


@pytest.mark.parametrize("seed", range(60))
def test_no_inconsistent_system_succeeds(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 9)
    # Whole numbers and powers of two keep it singular exactly.
    matrix = random.integers(1, 9, (size, size - 1)) @ random.integers(1, 9, (size - 1, size))
    rows, columns = (np.exp2(np.round(np.log2(units(random, size)))) for _ in range(2))
    matrix, y = rows[:, None] * matrix * columns, rows * random.standard_normal(size)
    assert exact_solution(matrix, y) is None
    for method, parts in FACTORING:
        with contextlib.suppress(InvalidInput, ShardRefused):
            assert not Workers(matrix, method, parts).solve(y)[0].succeeded
    for method in ("jacobi", "gauss-seidel", "gradient"):
        assert not run_driver(build_method(matrix, method=method), y)[0].succeeded


@pytest.mark.parametrize("method", ["jacobi", "gauss-seidel", "multigrid"])
@pytest.mark.parametrize("seed", range(6))
def test_the_units_of_the_rows_do_not_fool_an_iteration(seed, method):
    random = np.random.default_rng(seed)
    rows, matrix = 10.0 ** random.uniform(-12, 12, 36), gallery.poisson(6)
    x = random.standard_normal(36) * (random.random(36) < 0.5 + seed % 2)
    matrix = sparse.csr_array(sparse.diags_array(rows) @ matrix)
    if method == "multigrid":
        report, found = Workers(matrix, method).solve(matrix @ x)
    else:
        report, found, _ = run_driver(build_method(matrix, method=method), matrix @ x, 1 + seed)
    assert report.succeeded and report.error_estimate is None
    assert relative_error(found, x) < 1e-6


@pytest.mark.parametrize(
    ("problem", "form", "advice"),
    [
        ({"method": "jacobi"}, sparse.csr_array, "'direct'"),
        ({"method": "jacobi"}, np.array, "'inverse'"),
        ({"kind": "iteration"}, np.array, "Linear(I - A)"),
    ],
)
def test_advice_names_what_exists_for_the_problem(problem, form, advice):
    matrix = [[1.0, -1], [-1, 1]] if "method" in problem else [[0.0, 1], [1, 0]]
    report, _, _ = run_driver(build_method(form(matrix), **problem), [1, 0])
    assert advice in report.advice
