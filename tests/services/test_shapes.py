"""Triangular matrices, over real services."""

import numpy as np
import pytest

from polylin import Linear
from tests.reference import true_residual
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
