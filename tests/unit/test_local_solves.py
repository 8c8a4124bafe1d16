"""Factors in parts and multigrid, with the workers' kernels called in this process."""

import contextlib

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from polylin import gallery
from polylin_common.errors import InvalidInput, ShardRefused
from polylin_master.drivers.trial import Demand
from polylin_master.methods.direct import ordering
from polylin_master.methods.direct.graph import INTERFACE, graph_of, partition
from polylin_master.numerics import dissection
from polylin_master.numerics.measures import within_pattern
from polylin_master.refusals import Unsuitable
from polylin_worker.kernels.triangle import Triangle
from tests.reference import relative_error, true_residual
from tests.workers import Workers


def gaussian(random, shape, dtype=float):
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if np.dtype(dtype).kind == "c" else values


def awkward(seed):
    """A mesh with random entries: unsymmetric, complex, a saddle point, shuffled or in pieces."""
    random = np.random.default_rng(seed)
    matrix = gallery.poisson(int(random.integers(4, 15)))
    size = matrix.shape[0]
    matrix.data = matrix.data * (1 + gaussian(random, matrix.nnz, [float, complex][seed % 2]) / 8)
    if seed % 4 == 1:
        constraints = sparse.eye_array(size, format="csr")[::3]
        constraints = constraints + sparse.eye_array(size, k=1, format="csr")[::3]
        matrix = sparse.block_array([[matrix, constraints.T], [constraints, None]])
    elif seed % 4 == 2:
        matrix = matrix[random.permutation(size)]
    elif seed % 4 == 3:
        matrix = sparse.block_diag([matrix, 3 * sparse.eye_array(5), matrix.T])
    return sparse.csr_array(matrix)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("form", [sparse.csc_array, sparse.csr_array])
def test_triangular_solves_match_lapack(dtype, columns, form, monkeypatch):
    monkeypatch.setattr("polylin_worker.kernels.triangle.REVERSED_ENTRIES", 16)
    random = np.random.default_rng(0)
    t = np.tril(gaussian(random, (40, 40), dtype) * (random.random((40, 40)) < 0.2), -1)
    b = gaussian(random, (40, columns), dtype)
    lower, upper = Triangle.of(form(t)), Triangle.of(form(t.T), True)
    lower.solve(x := b.copy())
    assert relative_error(x, linalg.solve(np.eye(40) - t, b)) < 1e-12
    expected = linalg.solve(np.eye(40) - t.T, b)
    lower.solve_transposed(x := b.copy())
    assert relative_error(x, expected) < 1e-12
    upper.solve(x := b[::-1].copy())
    assert relative_error(x[::-1], expected) < 1e-12


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("metis", [dissection.HAS_METIS, False], ids=["default", "scipy"])
def test_any_number_of_parts_matches_lapack_in_one_pass_and_transposed(seed, metis, monkeypatch):
    monkeypatch.setattr(dissection, "HAS_METIS", metis)
    matrix, parts = awkward(seed), 1 + seed // 4
    y = gaussian(np.random.default_rng(seed), (matrix.shape[0], 1 + seed % 3), matrix.dtype)
    workers = Workers(matrix, parts=parts)
    for transposed, dense in ((False, matrix.toarray()), (True, matrix.T.toarray())):
        report, x = workers.solve(y, transposed)
        assert (report.outcome, report.iterations) == ("converged", 1)
        assert report.rounds <= min(parts, 2)
        assert relative_error(x, linalg.solve(dense, y)) < 1e-9
    assert not workers.blamed


@pytest.mark.parametrize("parts", [1, 3])
def test_the_units_of_the_unknowns_cost_no_digits(parts):
    random, matrix = np.random.default_rng(1), gallery.convection(12)
    units, x = 10 ** random.uniform(-9, 9, 144), random.standard_normal((144, 1))
    _, found = Workers(matrix @ sparse.diags_array(units), parts=parts).solve(matrix @ x)
    assert relative_error(found * units[:, None], x) < 1e-10


@pytest.mark.parametrize("size", [1, 2, 5])
def test_more_parts_than_unknowns(size):
    matrix = sparse.csr_array(np.ones((size, size)) + np.eye(size))
    assert Workers(matrix, parts=4).solve(np.full((size, 1), size + 1))[1] == pytest.approx(1)


@pytest.mark.parametrize("parts", [2, 3, 4, 7])
def test_no_edge_joins_two_interiors_and_they_are_of_a_size(parts):
    graph = graph_of(gallery.poisson(40))
    labels = partition(graph, parts)
    ends = labels[np.array(graph.nonzero())]
    assert ((ends[0] == ends[1]) | (ends == INTERFACE).any(axis=0)).all()
    sizes = np.bincount(labels[labels != INTERFACE])
    assert len(sizes) == parts and sizes.max() < 1.25 * sizes.min()
    assert (labels == INTERFACE).sum() < 60 * parts**0.5


@pytest.mark.parametrize(("side", "dimensions", "quick"), [(60, 2, True), (14, 3, False)])
def test_few_solves_get_a_quicker_order_only_on_a_plane_mesh(side, dimensions, quick):
    matrix = gallery.poisson(side, dimensions)
    derived = ordering.analyse(matrix)
    few, many = (ordering.arrange(matrix, derived, 2, solves)["unknowns"] for solves in (1, 100))
    assert (few != many).any() == (quick and dissection.HAS_METIS)
    fills = [splu(matrix[o][:, o].tocsc(), "NATURAL").nnz for o in (few, many)]
    assert fills[0] < 1.3 * fills[1]


@pytest.mark.parametrize(("side", "dimensions"), [(100, 2), (18, 3)])
def test_the_predicted_size_of_the_factors_is_near_the_true_one(side, dimensions):
    matrix = gallery.poisson(side, dimensions)
    workers = Workers(matrix)
    predicted = workers.method.workload(1 << 32).layout(workers.scheme.plan).plan.shard_bytes
    assert 0.7 < predicted / workers.kernels[0].nbytes < 1.4
    theirs = splu(matrix.tocsc())
    assert workers.kernels[0].nbytes < 12 * (theirs.L.nnz + theirs.U.nnz)


@pytest.mark.parametrize("error", [1e-4, np.nan])
@pytest.mark.parametrize("operation", ["piece", "reduce", "finish"])
@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_reply_is_traced_to_its_author(seed, operation, error):
    def lie(name, slot, values):
        if (name, slot) == (operation, liar):
            values[len(values) // 2] += error * np.abs(values).max()

    matrix, liar = gallery.helmholtz(12) if seed % 2 else gallery.convection(12), seed
    workers = Workers(matrix, parts=4, lie=lie if operation == "piece" else None)
    if operation != "piece":
        workers.lie = lie
    y = np.ones((144, 1))
    report, x = workers.solve(y, transposed=seed > 1)
    assert (report.outcome, workers.blamed) == ("converged", [liar])
    assert true_residual(matrix.T if seed > 1 else matrix, x, y) < 1e-8


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
@pytest.mark.parametrize(
    ("method", "parts"), [("direct", 1), ("direct", 4), ("multigrid", 1), ("schwarz", 4)]
)
def test_a_hopeless_tolerance_blames_nobody(method, parts, scale):
    matrix = gallery.poisson(20) - (4 - 4 * np.cos(np.pi / 21) - 1e-12) * sparse.eye_array(400)
    workers = Workers(matrix, method, parts)
    report, _ = workers.solve(scale * np.linspace(1, 2, 400)[:, None], rtol=1e-17)
    assert (report.outcome, workers.blamed) == ("stagnated", [])


def test_a_column_that_overflows_spoils_no_other_and_blames_nobody():
    workers = Workers(sparse.eye_array(1000) - 2 * sparse.eye_array(1000, k=-1))
    y = np.c_[np.full(1000, 1e10), np.eye(1000)[-1]]
    report, x = workers.solve(y)
    assert (report.outcome, report.residuals, workers.blamed) == ("stagnated", (1, 0), [])
    assert report.rounds < 10 and (x[:, 1] == y[:, 1]).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("corner", [1e-8, 1e-14])
def test_parts_that_pass_their_trial_solve_with_the_transpose_too(seed, corner):
    ties = sparse.random_array((75, 225), density=3 / 225, rng=seed) + sparse.eye_array(75, 225)
    blocks = [[gallery.poisson(15), ties.T], [ties, -corner * sparse.eye_array(75)]]
    for parts in (4, 2, 1):
        with contextlib.suppress(ShardRefused):
            workers = Workers(sparse.block_array(blocks), parts=parts)
            workers.trial()
            break
    assert workers.solve(np.ones((300, 1)), transposed=True)[0].succeeded
    assert workers.solve(np.ones((300, 3)), True, rtol=1e-17)[0].outcome == "stagnated"
    assert not workers.blamed


def test_a_matrix_that_is_singular_by_its_pattern_or_its_numbers_is_refused():
    with pytest.raises(InvalidInput, match=r"row 1 \(counting from 0\) is empty"):
        Workers(sparse.diags_array([1.0, 0, 1]))
    with pytest.raises(InvalidInput, match="singular, whatever the values"):
        Workers(sparse.csr_array([[0.0, 1, 0, 0], [0, 1, 0, 0], [1, 0, 0, 1], [1, 0, 1, 0]]))
    mesh = gallery.poisson(10) / 3
    workers = Workers(mesh - sparse.diags_array(mesh.sum(axis=1)))
    with pytest.raises(Unsuitable, match="numerically singular"):
        workers.trial(Demand.ACCURACY)


@pytest.mark.parametrize(
    "matrix",
    [gallery.poisson(14, 3), gallery.convection(50), (1 + 1j) * gallery.poisson(40)],
    ids=["cube", "convection", "complex"],
)
def test_multigrid_needs_one_round_and_few_cycles(matrix):
    y = gaussian(np.random.default_rng(2), (matrix.shape[0], 2), matrix.dtype)
    workers = Workers(matrix, "multigrid")
    report, x = workers.solve(y)
    assert (report.outcome, report.rounds) == ("converged", 1)
    assert report.iterations <= 20 and true_residual(matrix, x, y) <= 1e-8
    report, _ = workers.solve(y, max_iterations=2)
    assert (report.outcome, report.iterations) == ("iteration_limit", 2)


def test_a_multigrid_worker_that_overstates_its_progress_is_blamed():
    def lie(name, slot, values):
        values[0] += 1e-3

    report, _ = (workers := Workers(gallery.poisson(30), "multigrid", lie=lie)).solve(
        np.ones((900, 1))
    )
    assert (report.outcome, workers.blamed) == ("converged", [0])


@pytest.mark.parametrize(
    ("matrix", "parts", "tried"),
    [
        (gallery.convection(12), 1, False),
        (gallery.convection(12), 2, True),
        (sparse.csr_array(linalg.hilbert(11)), 1, True),
        (sparse.csr_array(linalg.hilbert(14)), 1, True),
    ],
    ids=["sound", "in parts", "ill-conditioned", "singular"],
)
def test_only_accurate_factors_in_one_part_are_spared_the_trial(matrix, parts, tried):
    workers, asked = Workers(matrix, parts=parts), []
    workers.lie = lambda operation, slot, reply: asked.append(operation) or reply
    assert workers.trial().tried
    assert bool(asked) == tried


def test_a_fit_by_sparse_factors_keeps_its_trial():
    matrix = sparse.csr_array(sparse.vstack([gallery.poisson(5), sparse.eye_array(25)]))
    assert Workers(matrix, kind="least-squares").solver.needs_trial


def test_a_stored_zero_is_outside_the_pattern():
    new = gallery.poisson(3)
    old = new.copy()
    assert within_pattern(new, old)
    old.data[1] = 0
    assert within_pattern(old, new) and not within_pattern(new, old)
