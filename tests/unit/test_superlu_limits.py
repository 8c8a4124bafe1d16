"""Parts that are too large for SuperLU's 32-bit sizes, which are made small here."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

from polylin import gallery
from polylin_common import superlu_limits
from polylin_common.errors import ShardRefused
from polylin_common.helpers import in_helper
from polylin_common.superlu_limits import superlu_can_factor
from polylin_master.methods.direct.graph import graph_of
from polylin_master.numerics import dissection
from polylin_worker.kernels.factors import factor
from tests.reference import relative_error, true_residual
from tests.workers import Workers

MESH = sparse.csr_array(gallery.poisson(30))
Y = np.random.default_rng(0).standard_normal(900)


@pytest.fixture
def most_nonzeros(monkeypatch):
    """Return a function that lowers the limits, and makes `splu` fail the test past them."""
    splu = linalg.splu

    def lower_to(most):
        def limited(matrix, *arguments, **options):
            assert matrix.nnz <= most
            return splu(matrix, *arguments, **options)

        monkeypatch.setattr(superlu_limits, "LARGEST_SIZE", 30 * most)
        monkeypatch.setattr(linalg, "splu", limited)

    return lower_to


def asks_for_fronts(workers):
    return "fronts" in {spec.name for spec in workers.scheme.shard(0).specs}


def test_the_limits_are_those_at_which_superlu_was_seen_to_fail():
    for more, can in ((0, True), (1, False)):
        assert superlu_can_factor(41_297_762 + more, 5e7, 0, 8) == can
        assert superlu_can_factor(26_843_545 + more, 5e7, 0, 16) == can
        assert superlu_can_factor(1e7, 71_582_788 + more, 0, 8) == can
    assert not superlu_can_factor(1e7, 5e7, 3e9, 8)


@pytest.mark.parametrize("method", ["direct", "schwarz"])
@pytest.mark.parametrize("parts", [1, 4])
def test_the_master_plans_fronts_or_parts_that_are_small_enough(most_nonzeros, method, parts):
    most_nonzeros(3000)
    workers = Workers(MESH, method, parts)
    assert asks_for_fronts(workers) == (parts == 1)
    report, x = workers.solve(Y)
    assert report.succeeded and true_residual(MESH, x, Y) < 1e-7


def test_so_it_does_for_a_fit(most_nonzeros):
    most_nonzeros(3000)
    tall, y = sparse.vstack([MESH, sparse.eye_array(900)], "csr"), np.r_[Y, Y]
    report, x = Workers(tall, kind="least-squares").solve(y)
    assert report.succeeded and relative_error(x, np.linalg.lstsq(tall.toarray(), y)[0]) < 1e-7


def test_a_matrix_that_is_too_large_to_stay_whole_is_not_peeled(most_nonzeros):
    triangle = sparse.tril(MESH, format="csr")
    assert "stages" in Workers(triangle).method.derived
    most_nonzeros(2000)
    workers = Workers(triangle, parts=2)
    assert "stages" not in workers.method.derived and not asks_for_fronts(workers)
    assert true_residual(triangle, workers.solve(Y)[1], Y) < 1e-12


def test_a_worker_uses_fronts_unasked_for_a_part_that_is_larger_than_planned(most_nonzeros):
    most_nonzeros(3000)
    assert factor(MESH / 4, 900, 20_000, by_fronts=False).errors(MESH / 4).backward < 1e-13


def test_a_large_part_that_is_unstable_by_fronts_is_refused_for_its_size(most_nonzeros):
    most_nonzeros(500)
    ring = sparse.csr_array(np.roll(np.eye(400), 1, axis=1) + 1e-12 * np.eye(400))
    with pytest.raises(ShardRefused, match="32-bit") as refused:
        factor(ring, 400, 2000, by_fronts=True)
    assert refused.value.nbytes


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_an_overflow_that_was_not_foreseen_is_refused_for_its_size_too(monkeypatch, error):
    def overflow(*_, **__):
        raise error

    monkeypatch.setattr(linalg, "splu", overflow)
    with pytest.raises(ShardRefused) as refused:
        factor(MESH / 4, 900, 20_000, by_fronts=False)
    assert refused.value.nbytes


def test_so_is_any_failed_allocation_in_a_helper():
    with pytest.raises(ShardRefused) as refused:
        in_helper(bytearray, 1 << 60)
    assert refused.value.nbytes


def test_minimum_degree_halves_a_graph_with_too_many_vertices(monkeypatch):
    def fill():
        order = dissection.elimination_order(graph_of(MESH), quickly=True)
        assert sorted(order) == list(range(900))
        return linalg.splu(MESH[order][:, order].tocsc(), "NATURAL").nnz

    def limited(matrix, *arguments, **options):
        assert matrix.shape[0] <= 300
        return spilu(matrix, *arguments, **options)

    whole, spilu = fill(), linalg.spilu
    monkeypatch.setattr(superlu_limits, "LARGEST_SIZE", 28 * 300)
    monkeypatch.setattr(linalg, "spilu", limited)
    assert fill() < 1.5 * whole
