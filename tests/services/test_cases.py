"""Small inputs that solvers are known to get wrong."""

import numpy as np
import pytest
from scipy import sparse

import polylin

S = np.array([[4.0, 1], [1, 3]])
plans = pytest.mark.parametrize("plan", [{}, {"scheme": "polylin", "depth": 4}], ids=str)


def failure(system, y, **options):
    with pytest.raises(polylin.NotConverged) as caught:
        system.solve(y, driver="stationary", **options)
    assert not caught.value.result.converged
    return caught.value.result


@pytest.mark.parametrize("depth", [1, 4])
def test_running_out_of_iterations_is_not_success(cluster, depth):
    system = cluster.preprocess([[1, -0.99], [-0.99, 1]], depth=depth)
    result = failure(system, [0.01, 0.01], max_iterations=10)
    assert (result.outcome, result.iterations) == ("iteration_limit", 10)
    assert result.residual == pytest.approx(0.9044, abs=1e-4)
    assert result.x == pytest.approx(1 - 0.99**10)


@pytest.mark.parametrize("scheme", ["polylin", "replicated"])
def test_a_cycle_hidden_inside_a_round(cluster, scheme):
    system = cluster.preprocess([[1, 1], [-1, 1]], scheme=scheme, depth=4)
    assert failure(system, [2, 0]).outcome == "stagnated"
    assert system.solve([2, 0]).x == pytest.approx([1, 1])


@plans
def test_a_diverging_splitting(cluster, plan):
    system = cluster.preprocess([[1, 2], [2, 1]], **plan)
    result = failure(system, [3, 3])
    assert result.outcome == "diverged"
    assert result.iterations <= 32
    assert system.solve([3, 3]).x == pytest.approx([1, 1])


def test_nan_is_refused_by_its_entry(cluster):
    with pytest.raises(polylin.InvalidInput, match=r"y\[1\] is nan"):
        cluster.preprocess(S).solve([1, np.nan])


@plans
@pytest.mark.parametrize("scale", [1e-14, 1e-200, 1e200])
def test_the_tolerance_is_relative(cluster, plan, scale):
    x = cluster.preprocess(scale * S, **plan).solve([scale, 2 * scale]).x
    assert x == pytest.approx([1 / 11, 7 / 11])


@plans
def test_a_zero_diagonal(cluster, plan):
    with pytest.raises(polylin.InvalidInput, match="zero in row 0"):
        cluster.preprocess(polylin.Linear([[0, 1], [1, 0]], method="jacobi"))
    assert cluster.preprocess([[0, 1], [1, 0]], **plan).solve([1, 2]).x == pytest.approx([2, 1])


@plans
@pytest.mark.parametrize("driver", ["krylov", "stationary"])
def test_a_large_column_does_not_hide_the_others(cluster, plan, driver):
    y = [[1, 0, 5e-9], [2, 0, 4e-9]]
    x = cluster.preprocess(S, **plan).solve(y, x0=[1e-9, 0], driver=driver).x
    np.testing.assert_allclose(x, [[1 / 11, 0, 1e-9], [7 / 11, 0, 1e-9]], rtol=1e-6)


@pytest.mark.parametrize("driver", ["krylov", "stationary"])
@pytest.mark.parametrize("scale", [1e-170, 1e-8, 1, 1e8, 1e170])
def test_least_squares_at_any_scale(cluster, driver, scale):
    system = cluster.preprocess(polylin.LeastSquares(scale * np.array([[1, 0], [1, 1], [1, 2]])))
    assert system.solve(scale * np.array([1, 2, 2]), driver=driver).x == pytest.approx([7 / 6, 0.5])


def test_pageranks_tolerance_does_not_grow_with_the_graph(cluster):
    adjacency = sparse.csr_array(([1, 1], ([0, 1], [1, 2])), (2000, 2000))
    ranks = cluster.preprocess(polylin.PageRank(adjacency)).solve().x
    assert ranks[2] == pytest.approx(0.00128469, abs=5e-9)


@plans
def test_dangling_rank_neither_leaks_nor_ignores_the_personalization(cluster, plan):
    system = cluster.preprocess(polylin.PageRank([[0, 1], [0, 0]]), **plan)
    assert system.solve().x == pytest.approx([20 / 57, 37 / 57])
    assert system.solve([0, 1]).x == pytest.approx([0, 1])
    for y in ([0, 0], [1, -1]):
        with pytest.raises(polylin.InvalidInput, match="personalization"):
            system.solve(y)
