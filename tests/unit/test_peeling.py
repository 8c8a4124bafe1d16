"""Triangular and mostly triangular matrices under the method `direct`, against LAPACK."""

import numpy as np
import pytest
from scipy import linalg, sparse

from polylin import gallery
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_common.records import PlanOptions
from polylin_master.methods.direct import matching, peeling
from polylin_master.numerics import dissection
from tests.reference import (
    MEMORY,
    build_method,
    build_problem,
    exact_solution,
    relative_error,
    true_residual,
)
from tests.workers import Workers


def triangle(size, seed=0, dtype=float):
    """A lower triangle with about four entries a row at random places."""
    random, rows = np.random.default_rng(seed), np.repeat(np.arange(1, size), 4)
    values = random.uniform(-0.2, 0.2, len(rows)) * (1 + 1j if dtype is complex else 1)
    below = sparse.csr_array((values, (rows, random.integers(rows))), (size, size))
    return sparse.csr_array(below + sparse.diags_array(random.uniform(1, 2, size)))


def with_blocks(matrix, *placed):
    """The matrix, with each block in place of its own entries from that row and column on."""
    matrix = matrix.tolil()
    for start, block in placed:
        own = slice(start, start + block.shape[0])
        matrix[own, own] = block
    return sparse.csr_array(matrix)


def shuffled(matrix, seed=0):
    random, size = np.random.default_rng(seed), matrix.shape[0]
    return sparse.csr_array(matrix)[random.permutation(size)][:, random.permutation(size)]


def entries(workers):
    """Those of all the factors, with the pivots."""
    factors = [kernel._factors for kernel in workers.kernels]
    return sum(len(each.lower.data) + len(each.upper.data) + len(each.rows) for each in factors)


def assert_matches_lapack(workers, matrix):
    y = np.random.default_rng(1).standard_normal((matrix.shape[0], 2))
    for transposed, dense in ((False, matrix.toarray()), (True, matrix.T.toarray())):
        report, x = workers.solve(y, transposed)
        assert (report.outcome, report.iterations) == ("converged", 1)
        assert relative_error(x, linalg.solve(dense, y)) < 1e-10


@pytest.fixture
def dissected(monkeypatch):
    """The sizes of the graphs that are halved or ordered."""
    sizes, call = [], dissection._call

    def recording(function, small, indptr, *more):
        sizes.append(len(indptr) - 1)
        return call(function, small, indptr, *more)

    monkeypatch.setattr(dissection, "_call", recording)
    return sizes


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("order", ["as given", "shuffled", "two rows exchanged"])
@pytest.mark.parametrize("parts", [1, 3])
def test_a_triangle_is_not_dissected_and_gets_no_fill(dtype, upper, order, parts, dissected):
    matrix = triangle(300, dtype=dtype)
    matrix = sparse.csr_array(matrix.T if upper else matrix)
    if order == "shuffled":
        matrix = shuffled(matrix)
    elif order == "two rows exchanged":
        matrix = matrix[np.r_[:20, 280, 21:280, 20, 281:300]]
    workers = Workers(matrix, parts=parts)
    assert (entries(workers), dissected) == (matrix.nnz, [])
    assert_matches_lapack(workers, matrix)


@pytest.mark.parametrize("offsets", [[0, -1], [0, 1], [0, -1, -4]])
def test_a_shuffled_chain_with_more_levels_than_waves(offsets, dissected):
    size, values = 3 * matching.MAX_WAVES, [2.0, -1, 0.5][: len(offsets)]
    matrix = shuffled(sparse.diags_array(values, offsets=offsets, shape=(size, size)))
    workers, y = Workers(matrix), np.ones(size)
    assert (entries(workers), dissected) == (matrix.nnz, [])
    assert true_residual(matrix, workers.solve(y)[1], y) < 1e-14


@pytest.mark.parametrize("seed", range(6))
def test_small_diagonal_entries_stay_the_pivots(seed):
    random, matrix = np.random.default_rng(seed), triangle(30, seed)
    matrix.setdiag(np.where(np.arange(30) % 10 == 4, 1e-5, matrix.diagonal()))
    matrix, y = shuffled(matrix, seed), random.standard_normal(30)
    workers = Workers(matrix)
    report, x = workers.solve(y)
    assert report.succeeded and entries(workers) == matrix.nnz
    assert relative_error(x, exact_solution(matrix, y)) < 1e-12


@pytest.mark.parametrize("waves", [3, matching.MAX_WAVES])
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("starts", [[0], [450], [936], [200, 700]])
def test_only_the_core_is_dissected(starts, shuffle, waves, dissected, monkeypatch):
    monkeypatch.setattr(matching, "MAX_WAVES", waves)
    matrix = with_blocks(triangle(1000), *[(start, gallery.convection(8)) for start in starts])
    matrix = shuffled(matrix) if shuffle else matrix
    workers = Workers(matrix)
    assert max(dissected) == 64 * len(starts)
    predicted = peeling.predicted_fill(workers.method.derived, 1).entries
    assert entries(workers) < 2 * matrix.nnz and 0.7 < predicted / entries(workers) < 1.5
    assert_matches_lapack(workers, matrix)


def test_what_the_core_depends_on_does_not_fill_its_rows():
    mesh = gallery.poisson(12)
    matrix = with_blocks(triangle(1000), (450, mesh))
    assert entries(Workers(matrix)) <= matrix.nnz - mesh.nnz + 1.1 * entries(Workers(mesh))


def test_many_small_blocks_need_no_dissection(dissected):
    pair = np.array([[0.0, 2], [-2, 1]])
    matrix = shuffled(with_blocks(triangle(400), *[(start, pair) for start in range(0, 400, 2)]))
    workers = Workers(matrix)
    assert not dissected and entries(workers) < 2 * matrix.nnz
    assert_matches_lapack(workers, matrix)


def test_a_mesh_with_dirichlet_rows_is_left_as_it_is():
    inside = sparse.diags_array((np.arange(400) % 20 > 0).astype(float))
    matrix = sparse.csr_array(inside @ gallery.poisson(20) + sparse.eye_array(400) - inside)
    workers = Workers(matrix, parts=2)
    assert set(workers.method.derived) == {"left", "right", "levels", "halves"}
    assert workers.scheme.interface
    assert_matches_lapack(workers, matrix)


@pytest.mark.parametrize(("side", "most"), [(5, 1), (20, 4)])
def test_only_a_large_core_is_offered_parts(side, most):
    matrix = with_blocks(triangle(600), (100, gallery.poisson(side)))
    layouts = build_method(matrix, method="direct").workload(MEMORY).own_layouts
    assert max(layout.plan.parts for layout in layouts(PlanOptions(), 4, 0)) == most
    assert_matches_lapack(Workers(matrix, parts=4), matrix)


def test_meshes_that_are_coupled_all_over_are_dissected_together():
    mesh = gallery.poisson(30)
    matrix = sparse.block_array([[mesh, None], [mesh / 2, mesh]], format="csr")
    assert "stages" not in build_method(matrix, method="direct").derived


@pytest.mark.parametrize(("core", "peeled"), [((60, 2), True), ((22, 3), False)])
def test_a_heavy_core_is_left_to_fronts(core, peeled):
    mesh = gallery.poisson(*core)
    outputs = sparse.eye_array(500, mesh.shape[0])
    chain = sparse.eye_array(500) - sparse.eye_array(500, k=-1) / 2
    workers = Workers(sparse.block_array([[mesh, None], [outputs, chain]], format="csr"))
    assert ("stages" in workers.method.derived) == peeled
    assert bool(workers.kernels[0]._factors.lower_panels) != peeled
    assert workers.solve(np.ones((mesh.shape[0] + 500, 1)))[0].outcome == "converged"


def test_new_values_keep_the_order_unless_a_pivot_before_the_core_has_become_small():
    matrix = with_blocks(triangle(400), (300, gallery.poisson(6)))
    method = build_method(matrix, method="direct")
    assert method.rederive(build_problem(2 * matrix), MEMORY, method)
    stages, weak = method.derived["stages"], matrix.copy()
    column = 100 + np.flatnonzero(stages[100:] < 0)[0]
    weak[column, column] = 1e-7
    assert method.rederive(build_problem(weak), MEMORY, method) is None
    assert build_method(weak, method="direct").derived["stages"][column] > 0
    workers = Workers(weak)
    assert entries(workers) < 2 * weak.nnz and workers.solve(np.ones(400))[0].succeeded


@pytest.mark.parametrize("waves", [3, matching.MAX_WAVES])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_triangle_with_a_zero_pivot_is_singular(shuffle, waves, monkeypatch):
    monkeypatch.setattr(matching, "MAX_WAVES", waves)
    matrix = triangle(100)
    matrix[10, 10] = 0
    with pytest.raises((InvalidInput, ShardRefused), match="singular"):
        Workers(shuffled(matrix) if shuffle else matrix)
