"""The inverse and the low-rank preconditioner, against NumPy."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from polylin import gallery
from polylin_common.blas_threads import safe_threads
from polylin_common.errors import InvalidInput
from polylin_master.numerics import cores
from polylin_master.numerics.inversion import scaled_inverse
from tests.reference import build_method, run_driver, true_residual


def of_kind(kind, dtype, size=270):
    random = np.random.default_rng(0)
    a = random.standard_normal((size, size, 2)) @ [1, 1j if dtype is complex else 0]
    if kind == "definite":
        return a @ a.conj().T + np.eye(size)
    if kind == "indefinite":
        return a + a.conj().T + 10 * np.eye(size)
    return a


@pytest.mark.parametrize("kind", ["general", "definite", "indefinite"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_inverse_is_numpys(kind, dtype):
    matrix, scales = of_kind(kind, dtype), 2.0 ** (np.arange(270) % 5)
    expected = np.linalg.inv(scales[:, None] * matrix * scales)
    np.testing.assert_allclose(scaled_inverse(matrix, scales, scales), expected, atol=1e-10)


def test_a_singular_matrix_has_no_inverse():
    assert scaled_inverse(np.ones((3, 3)), np.ones(3), np.ones(3)) is None


def test_a_wide_factorization_keeps_blas_on_one_thread_whatever_else_runs(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr(cores, "count", lambda: 3)
    large = np.empty((2000, 2000))
    with threadpool_limits(2), safe_threads(1000):
        with cores.all_cores(large):
            assert threads() == {3}
            with safe_threads(24_000), cores.all_cores(large):
                assert threads() == {1}
            assert threads() == {3}
        assert threads() == {2}


def test_low_rank_takes_a_fraction_of_jacobis_steps():
    matrix, y = gallery.kernel(1500)[:], np.random.default_rng(0).standard_normal(1500)
    report, x, _ = run_driver(build_method(matrix, method="low-rank"), y)
    assert report.driver == "cg" and report.iterations < 40
    assert true_residual(matrix, x, y) <= 1e-8
    plain, _, _ = run_driver(build_method(matrix, method="jacobi"), y, max_iterations=400)
    assert plain.outcome == "iteration_limit"


@pytest.mark.parametrize(
    "matrix",
    [
        of_kind("definite", complex),
        -of_kind("definite", float),
        np.outer(*[np.geomspace(1e-3, 1e3, 200)] * 2) * gallery.kernel(200)[:],
        np.ones((50, 50)) + 1e-3 * np.eye(50),
        np.eye(40),
        np.array([[3.0]]),
    ],
)
def test_low_rank_solves_any_definite_matrix(matrix):
    y = matrix @ np.random.default_rng(0).standard_normal((len(matrix), 2))
    report, x, _ = run_driver(build_method(matrix, method="low-rank"), y)
    assert report.outcome == "converged"
    assert true_residual(matrix, x, y) <= 1e-8


@pytest.mark.parametrize("kind", ["general", "indefinite"])
def test_low_rank_refuses_other_matrices(kind):
    with pytest.raises(InvalidInput, match=r"not Hermitian.*low-rank needs"):
        build_method(of_kind(kind, float), method="low-rank")
