"""Least squares by the methods that factor, against rational numbers, QR and the SVD."""

import numpy as np
import pytest
from scipy import sparse

from polylin_common.errors import ShardRefused
from tests.reference import (
    build_method,
    exact_solution,
    fit_by_qr,
    relative_error,
    run_driver,
    worst_digit,
)
from tests.workers import Workers

METHODS = [("inverse", np.array), ("inverse", sparse.csr_array), ("direct", sparse.csr_array)]


def fit(matrix, y, method="inverse", **options):
    report, x = Workers(matrix, method, kind="least-squares", **options).solve(y)
    assert report.succeeded, report.advice
    return report, x


@pytest.mark.parametrize(("method", "form"), METHODS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.5])
def test_every_kind_of_fit_agrees_with_lapack(method, form, dtype, intercept, ridge):
    random = np.random.default_rng(1)
    matrix = (random.standard_normal((50, 12)).view(dtype)[:, :6] + 2) * np.logspace(-2, 2, 6)
    matrix[:, ::2] *= random.random((50, 3)) < 0.3
    y = random.standard_normal((50, 4)).view(dtype) + 10
    design = np.hstack([np.ones((50, int(intercept))), matrix])
    penalty = np.sqrt(ridge) * np.eye(6, design.shape[1], int(intercept))
    expected = np.linalg.lstsq(np.vstack([design, penalty]), np.vstack([y, 0 * y[:6]]))[0]
    report, x = fit(form(matrix), y, method, ridge=ridge, intercept=intercept)
    np.testing.assert_allclose(x, expected, rtol=1e-9)
    assert report.error_estimate < 1e-12 and not report.warning


@pytest.mark.parametrize(("method", "form"), METHODS)
@pytest.mark.parametrize("seed", range(36))
def test_the_error_of_a_fit_is_within_its_estimate(seed, method, form):
    random, digits = np.random.default_rng(seed), seed % 12
    left, right = (np.linalg.qr(random.standard_normal((size, 5)))[0] for size in (20, 5))
    matrix = left * np.logspace(0, -digits, 5) @ right
    y = matrix @ random.standard_normal(5) + [0, 1e-6, 1][seed // 12] * random.standard_normal(20)
    rows = 10.0 ** (random.choice([0, 0, 3, 12]) * random.uniform(-1, 1, 20))
    matrix, y = rows[:, None] * matrix * 10.0 ** random.uniform(-12, 12, 5), rows * y
    # The augmented system gives out sooner than QR does.
    hard = method == "direct" and digits + np.log10(rows.max() / rows.min()) > 7
    try:
        report, x = Workers(form(matrix), method, kind="least-squares").solve(y)
    except ShardRefused:
        assert hard
        return
    assert report.succeeded or hard
    if report.succeeded:
        error = relative_error(x, exact_solution(matrix, y, least_squares=True))
        assert error <= 100 * max(1e-8, report.error_estimate)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_heavy_rows_lose_no_rank_in_silence(seed, intercept):
    random = np.random.default_rng(seed)
    rows, columns = 10.0 ** random.uniform(-12, 12, (6, 1)), 10.0 ** random.uniform(-12, 12, 4)
    matrix, y = rows * random.standard_normal((6, 4)) * columns, random.standard_normal(6)
    report, x = Workers(matrix, "inverse", kind="least-squares", intercept=intercept).solve(y)
    exact = exact_solution(np.c_[np.ones((6, int(intercept))), matrix], y, least_squares=True)
    # Every one of these has full rank. One that seems not to must say so, and vouch for nothing.
    lost = report.rank < len(exact)
    assert report.succeeded and ("rows are so much heavier" in report.warning) == lost
    assert np.isinf(report.error_estimate) == lost
    assert relative_error(x, exact) <= max(1e-13, 10 * report.error_estimate)


def test_timestamps_in_their_last_bits_keep_their_slope():
    _, x = fit(1.7e15 + np.arange(6.0)[:, None], np.arange(6.0), intercept=True)
    assert x[1] == pytest.approx(1)
    random = np.random.default_rng(0)
    start, duration = 1.7e15 + random.integers(0, 10**9, 1000), random.integers(0, 10, 1000)
    _, x = fit(np.c_[start, start + duration], duration, intercept=True)
    assert x[1:] == pytest.approx([-1, 1])


def test_a_sum_of_columns_far_from_zero_is_dependent():
    parts = 1e4 + np.random.default_rng(0).standard_normal((50, 3))
    report, x = fit(np.c_[parts, parts.sum(axis=1)], parts[:, 0], intercept=True)
    assert report.rank == 4 and x[1:] == pytest.approx([0.75, -0.25, -0.25, 0.25])


def test_a_wide_and_ill_conditioned_fit_succeeds():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.standard_normal((size, 6)))[0] for size in (6, 30))
    matrix, y = left * np.logspace(0, -13.5, 6) @ right.T, random.standard_normal(6)
    report, x = fit(matrix, y)
    assert (
        relative_error(x, np.linalg.lstsq(matrix, y, rcond=0)[0]) < 100 * report.error_estimate < 1
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("noise", [0, 1e-3, 2e3, 2e5, 2e7, "filip"])
def test_polynomial_fits_lose_under_a_digit_to_qr(form, noise):
    ours, theirs = [], []
    for seed in range(5):
        random = np.random.default_rng(seed)
        if noise == "filip":
            t, degree = random.uniform(-9, -3, 82), 10
            y = 0.85 + 0.07 * np.tanh(t + 6) + 3e-3 * random.standard_normal(82)
        else:
            t, degree = np.arange(21.0), 5
            y = np.polyval(np.r_[1.0, 1 / (1 + 9 * seed)][[1, 1, 1, 0, 0, 0]], t)
            y += noise * random.standard_normal(21)
        matrix = t[:, None] ** np.arange(1, degree + 1)
        exact = exact_solution(np.c_[np.ones(len(t)), matrix], y, least_squares=True)
        ours.append(worst_digit(fit(form(matrix), y, intercept=True)[1], exact))
        theirs.append(worst_digit(fit_by_qr(matrix, y), exact))
    assert max(ours) <= 10 * max(theirs)


@pytest.mark.parametrize("seed", range(24))
def test_dependent_columns_and_few_equations_give_the_shortest_solution(seed):
    random, intercept = np.random.default_rng(seed), seed % 2
    rows, columns, rank = [(12, 7, 4), (4, 9, 3), (3, 40, 2)][seed % 3]
    mixing = random.integers(-3, 4, (rank, columns)) * (1 + 1j * (seed % 4 == 2))
    matrix = random.standard_normal((rows, rank)) @ mixing * 10.0 ** random.uniform(-2, 2, columns)
    matrix, y = matrix if seed % 4 == 2 else matrix.real, random.standard_normal(rows)
    mean = intercept * matrix.mean(axis=0)
    slopes = np.linalg.lstsq(matrix - mean, y - intercept * y.mean(), rcond=1e-11)[0]
    report, x = fit(matrix, y, intercept=bool(intercept))
    assert relative_error(x, np.r_[[y.mean() - mean @ slopes] * intercept, slopes]) < 1e-9
    assert report.rank == rank + intercept and not report.warning
    assert "shortest" in report.notes[-1]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_constant_column_of_the_users_counts_towards_the_length(form):
    matrix, y = np.c_[np.full(9, 2.0), np.eye(3)[np.arange(9) % 3]], np.arange(9.0) ** 2
    report, x = fit(form(matrix), y)
    assert report.rank == 3 and relative_error(x, np.linalg.lstsq(matrix, y)[0]) < 1e-13


def test_twin_columns_do_not_borrow_from_one_in_other_units():
    a, b = np.random.default_rng(0).standard_normal((2, 30))
    _, x = fit(np.c_[1e-10 * a, 1e10 * b, 1e10 * b], a + 2 * b)
    np.testing.assert_allclose(x, [1e10, 1e-10, 1e-10], rtol=1e-12)


@pytest.mark.parametrize(("method", "form"), METHODS)
def test_a_y_that_is_zero_constant_or_orthogonal(method, form):
    t = np.arange(7.0)
    y = np.c_[0 * t, np.full(7, 0.7), (t - 3) ** 2 - 4]
    _, x = fit(form(np.c_[t, 0 * t]), y, method, intercept=True)
    np.testing.assert_allclose(x, [[0, 0.7, 0], [0, 0, 0], [0, 0, 0]], atol=1e-14)


def test_an_iterated_fit_says_what_it_cannot_promise():
    matrix = np.vstack([np.eye(3), np.full(3, 1e6)])
    report, _, _ = run_driver(build_method(matrix, kind="least-squares"), matrix @ [1, 2, 3])
    assert "only its gradient" in report.notes[0] and "far off" in report.warning
    assert report.error_estimate is None
