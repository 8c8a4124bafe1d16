"""Least squares by the normal matrix, against rational numbers, the SVD and QR."""

import numpy as np
import pytest
from scipy import sparse

from polylin_common.records import CostModel, PlanOptions
from polylin_master.limits import Limits
from polylin_master.methods import auto
from polylin_master.methods.fits import gram
from polylin_master.planning.resources import Resources
from polylin_master.refusals import Unsuitable
from tests.reference import MEMORY, build_method, exact_solution, relative_error
from tests.workers import Workers


def one_hot(rows, levels, seed=0):
    """A variable for each number of levels. Some levels are far rarer than others."""
    random = np.random.default_rng(seed)
    drawn = [(count * random.random(rows) ** 3).astype(int) for count in levels]
    blocks = [sparse.eye_array(n, format="csr")[own] for n, own in zip(levels, drawn, strict=True)]
    return sparse.hstack(blocks, format="csr")


def fit(matrix, y, method="normal", **options):
    report, x = Workers(matrix, method, kind="least-squares", **options).solve(y)
    assert report.succeeded, report.advice
    return report, x


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.5])
def test_every_kind_of_fit_agrees_with_lapack(form, dtype, intercept, ridge):
    random = np.random.default_rng(1)
    matrix = (random.standard_normal((50, 12)).view(dtype)[:, :6] + 2) * np.logspace(-2, 2, 6)
    matrix[:, ::2] *= random.random((50, 3)) < 0.3
    matrix[:, 4] = 0
    y = random.standard_normal((50, 4)).view(dtype) + 10
    design = np.hstack([np.ones((50, int(intercept))), matrix])
    penalty = np.sqrt(ridge) * np.eye(6, design.shape[1], int(intercept))
    expected = np.linalg.lstsq(np.vstack([design, penalty]), np.vstack([y, 0 * y[:6]]))[0]
    report, x = fit(form(matrix), y, ridge=ridge, intercept=intercept)
    np.testing.assert_allclose(x, expected, rtol=1e-9, atol=1e-12)
    assert report.error_estimate < 1e-12 and not report.warning


@pytest.mark.parametrize("levels", [[12], [2, 2], [9, 5, 2], [30, 3, 7, 2, 4]])
@pytest.mark.parametrize("constant", ["none", "intercept", "own column"])
@pytest.mark.parametrize("units", ["plain", "real", "complex"])
def test_one_hot_tables_give_the_rank_and_shortest_solution(levels, constant, units, monkeypatch):
    monkeypatch.setattr(gram, "GROUP_BYTES", 2 * 8 * 400)
    random, intercept = np.random.default_rng(2), constant == "intercept"
    matrix = np.c_[one_hot(400, levels).toarray(), np.full(400, 2.0 * (constant == "own column"))]
    if units != "plain":
        matrix = matrix * 10 ** random.uniform(-2, 2, matrix.shape[1])
    if units == "complex":
        matrix = matrix * np.exp(1j * random.uniform(0, 6, matrix.shape[1]))
    y, mean = random.standard_normal(400) + 3, intercept * matrix.mean(axis=0)
    slopes, _, rank, _ = np.linalg.lstsq(matrix - mean, y - intercept * y.mean(), rcond=1e-11)
    report, x = fit(sparse.csr_array(matrix), y, intercept=intercept)
    assert relative_error(x, np.r_[[y.mean() - mean @ slopes] * intercept, slopes]) < 1e-9
    assert report.rank == rank + intercept and not report.warning
    if units == "plain":
        by_qr, same = fit(sparse.csr_array(matrix), y, "inverse", intercept=intercept)
        assert relative_error(x, same) < 1e-11 and report.notes == by_qr.notes


@pytest.mark.parametrize("intercept", [False, True])
def test_long_sums_in_the_normal_matrix_hide_no_dependence(intercept):
    matrix = one_hot(100_000, [2, 3, 200])
    x = matrix.T @ np.random.default_rng(0).standard_normal(100_000)
    report, found = fit(matrix, matrix @ x, intercept=intercept)
    fitted = matrix @ found[-205:] + intercept * found[0]
    assert report.rank == 203 and relative_error(fitted, matrix @ x) < 1e-10


@pytest.mark.parametrize("seed", range(48))
def test_a_fit_is_refused_or_within_its_estimate(seed):
    random, digits = np.random.default_rng(seed), seed % 12
    left, right = (np.linalg.qr(random.standard_normal((size, 5)))[0] for size in (30, 5))
    matrix = left * np.logspace(0, -digits, 5) @ right
    y = matrix @ random.standard_normal(5) + [0, 1e-6, 1, 1][seed // 12] * random.standard_normal(
        30
    )
    rows = 10.0 ** (6 * (seed >= 36) * random.uniform(-1, 1, 30))
    matrix, y = rows[:, None] * matrix * 10.0 ** random.uniform(-12, 12, 5), rows * y
    try:
        report, x = fit(sparse.csr_array(matrix), y)
    except Unsuitable:
        assert digits > 6 or seed >= 36
        return
    assert digits < 9 and report.rank == 5
    error = relative_error(x, exact_solution(matrix, y, least_squares=True))
    assert error <= 10 * max(1e-15, report.error_estimate)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-8, 1e-10, 1e-12])
def test_near_dependence_beside_dependence_is_solved_or_refused(gap):
    random = np.random.default_rng(0)
    a, b, y = random.standard_normal((3, 200))
    matrix = np.c_[one_hot(200, [3, 4]).toarray(), a, a + gap * b]
    if gap < 1e-7:
        with pytest.raises(Unsuitable, match="nearly dependent"):
            fit(sparse.csr_array(matrix), y)
        return
    report, x = fit(sparse.csr_array(matrix), y)
    basic = np.r_[0, exact_solution(matrix[:, 1:], y, least_squares=True)]
    null = np.r_[1, 1, 1, -1, -1, -1, -1, 0, 0]
    assert report.rank == 8 and relative_error(x, basic - null * (null @ basic) / 7) < 1e-8


@pytest.mark.parametrize("weight", [1e10, 1e20])
def test_columns_that_differ_only_in_light_rows_are_not_dependent(weight):
    light = np.random.default_rng(0).standard_normal((20, 3))
    with pytest.raises(Unsuitable):
        fit(sparse.csr_array(np.vstack([[weight, weight, 0], light])), np.ones(21))


def test_a_ridge_too_small_to_see_is_not_ignored():
    with pytest.raises(Unsuitable):
        fit(one_hot(200, [3, 4]), np.ones(200), ridge=1e-16)


def test_twin_columns_do_not_borrow_from_one_in_other_units():
    a, b = np.random.default_rng(0).standard_normal((2, 30))
    _, x = fit(sparse.csr_array(np.c_[1e-10 * a, 1e10 * b, 1e10 * b]), a + 2 * b)
    np.testing.assert_allclose(x, [1e10, 1e-10, 1e-10], rtol=1e-12)


def test_timestamps_keep_their_slope():
    random = np.random.default_rng(0)
    matrix = np.c_[1.7e15 + random.integers(0, 10**6, 60), one_hot(60, [4]).toarray()[:, 1:]]
    y = random.standard_normal(60)
    _, x = fit(sparse.csr_array(matrix), y, intercept=True)
    np.testing.assert_allclose(x, exact_solution(np.c_[np.ones(60), matrix], y, True), rtol=1e-10)


def test_a_y_that_is_zero_constant_or_orthogonal():
    t = np.arange(7.0)
    y = np.c_[0 * t, np.full(7, 0.7), (t - 3) ** 2 - 4]
    _, x = fit(sparse.csr_array(np.c_[t, 0 * t]), y, intercept=True)
    np.testing.assert_allclose(x, [[0, 0.7, 0], [0, 0, 0], [0, 0, 0]], atol=1e-14)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_table_of_zeros(intercept):
    report, x = fit(sparse.csr_array((6, 2)), np.full(6, 3.0), intercept=intercept)
    assert report.rank == intercept and x == pytest.approx([3] * intercept + [0, 0])


def candidates_for(matrix):
    problem = build_method(matrix, kind="least-squares").problem
    resources = Resources.described(CostModel(2, MEMORY), Limits(memory=MEMORY), hedging=False)
    return auto.candidates(problem, auto.Wishes("auto", PlanOptions()), resources)


def test_auto_keeps_qr_for_a_small_table():
    assert next(candidates_for(one_hot(300, [20, 20]))).name == "inverse"


@pytest.mark.parametrize("cheap", [auto.CHEAP_SECONDS, 0])
def test_auto_does_not_survey_the_augmented_system_of_a_large_table(cheap, monkeypatch):
    monkeypatch.setattr(auto, "CHEAP_SECONDS", cheap)
    chooser = candidates_for(one_hot(100_000, [200, 200]))
    first = next(chooser)
    assert first.name == "normal" and "direct" not in [each.method for each in first.estimates]


def test_auto_goes_on_once_the_normal_matrix_is_refused(monkeypatch):
    monkeypatch.setattr(auto, "CHEAP_SECONDS", 0)
    a, b = np.random.default_rng(0).standard_normal((2, 200))
    picks = candidates_for(sparse.csr_array(np.c_[a, a + 1e-10 * b]))
    with pytest.raises(auto.REFUSALS, match="normal matrix"):
        next(picks).recipe.method()
    assert next(picks).name in ("inverse", "direct")
