"""Triangular matrices and tall sparse fits, over real services."""

import numpy as np
import pytest
from scipy import sparse

from polylin import LeastSquares, Linear
from tests.reference import relative_error, true_residual
from tests.unit.test_normal_fit import one_hot
from tests.unit.test_peeling import shuffled, triangle


def test_auto_keeps_a_triangle_whole_with_no_fill(cluster):
    matrix, y = shuffled(triangle(20_000)), np.ones(20_000)
    with cluster.preprocess(matrix) as system:
        assert (system.info.problem.method, system.info.plan.parts) == ("direct", 1)
        assert system.info.plan.shard_bytes < 40 * matrix.nnz
        assert true_residual(matrix, system.solve(y).x, y) < 1e-13
        assert true_residual(matrix.T, system.solve(y, trans="T").x, y) < 1e-13


@pytest.mark.parametrize("parts", [None, 3])
def test_a_triangle_follows_new_values_and_patterns(cluster, parts):
    matrix, y = shuffled(triangle(300)), np.ones(300)
    with cluster.preprocess(Linear(matrix, "direct"), parts=parts) as system:
        for values in (matrix * (1 + 2j), triangle(300).T, triangle(300) + triangle(300).T):
            system.update(values)
            assert true_residual(values, system.solve(y).x, y) < 1e-13
            assert parts in (None, system.info.plan.parts)


def test_a_triangle_outlasts_a_restart(stack):
    client, master, _ = stack.cluster(2)
    matrix, y = shuffled(triangle(300)), np.ones(300)
    system = client.preprocess(matrix, name="s")
    master.restart()
    assert true_residual(matrix, system.solve(y).x, y) < 1e-13


def shortest_fit(matrix, y):
    return np.linalg.lstsq((matrix.T @ matrix).toarray(), matrix.T @ y, rcond=1e-11)[0]


def test_auto_takes_the_normal_matrix_for_a_large_table(cluster):
    matrix, y = one_hot(70_000, [300, 200]), np.random.default_rng(0).standard_normal(70_000)
    with cluster.preprocess(LeastSquares(matrix)) as system:
        result = system.solve(y)
        assert (system.info.problem.method, result.rank) == ("normal", 499)
        assert relative_error(result.x, shortest_fit(matrix, y)) < 1e-9


@pytest.mark.parametrize("scheme", ["auto", "polylin", "replicated"])
@pytest.mark.parametrize("first", [0, 1], ids=["dependent", "independent"])
def test_the_normal_matrix_in_any_scheme_with_x0_and_new_values(cluster, scheme, first):
    random = np.random.default_rng(1)
    matrix, y = one_hot(500, [20, 6])[:, first:], random.standard_normal((500, 40))
    expected = shortest_fit(matrix, y)
    with cluster.preprocess(LeastSquares(matrix, method="normal"), scheme=scheme) as system:
        for x0 in (None, random.standard_normal(expected.shape), expected):
            assert relative_error(system.solve(y, x0=x0).x, expected) < 1e-9
        other = one_hot(500, [10, 10, 6])[:, first:]
        system.update(other)
        assert relative_error(system.solve(y).x, shortest_fit(other, y)) < 1e-9


def test_a_fit_with_its_own_constant_outlasts_a_restart(stack):
    client, master, _ = stack.cluster(2)
    matrix = sparse.hstack([np.ones((500, 1)), one_hot(500, [20, 6])], format="csr")
    y = np.random.default_rng(2).standard_normal(500)
    system = client.preprocess(LeastSquares(matrix, method="normal"), name="s")
    master.restart()
    result = system.solve(y)
    assert result.rank == 25 and relative_error(result.x, shortest_fit(matrix, y)) < 1e-9
