"""Both kernels that factor a part, against dense LAPACK."""

import asyncio
import tracemalloc

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from polylin import gallery
from polylin.files import read_matrix
from polylin_common import work
from polylin_common.account import Account, Reservation
from polylin_common.errors import LimitExceeded
from polylin_master.methods.direct import costs, ordering
from polylin_master.methods.direct.schur import SchurFactors
from polylin_worker.kernels import fronts
from polylin_worker.kernels.fronts import analysis, arithmetic, blas, factor_by_fronts
from polylin_worker.kernels.fronts.tree import EliminationTree
from polylin_worker.kernels.superlu import factor_by_superlu
from tests.reference import relative_error, true_residual
from tests.services.test_public_data import SYSTEMS
from tests.unit.test_local_solves import awkward, gaussian
from tests.workers import Workers

KINDS = ["definite", "negative", "indefinite", "general", "weak diagonal"]


@pytest.fixture
def small_fronts(monkeypatch):
    """Sizes at which a small matrix has chains, several panels in a front, and sparse leaves."""
    for module, sizes in (
        (analysis, {"LEAF": 6, "PANEL": 4, "FREE_ZEROS": 10, "PANEL_COST": 5}),
        (arithmetic, {"PANEL": 4, "UPDATE_COLUMNS": 3}),
    ):
        for name, size in sizes.items():
            monkeypatch.setattr(module, name, size)


@pytest.fixture
def fronts_preferred(monkeypatch):
    monkeypatch.setattr(costs, "FRONTS_FROM", 0)


def random_part(random, kind, dtype):
    """A part with a random pattern, and the size of its interior."""
    size = int(random.integers(1, 90))
    interior = max(1, size - int(random.choice([0, 1, size // 4])))
    dense = gaussian(random, (size, size), dtype)
    dense *= random.random((size, size)) < random.choice([0.5, 2, 6]) / size
    if kind in KINDS[:3]:
        dense = dense + dense.conj().T
    signs = {"negative": -1, "indefinite": random.choice([-1, 1], size)}.get(kind, 1)
    dominant = np.abs(dense).sum(axis=0) + np.abs(dense).sum(axis=1) + 1
    np.fill_diagonal(dense, signs * dominant * (0.1 if kind == "weak diagonal" else 1))
    dense[interior:, interior:] = 0
    return dense / np.abs(dense).max(), interior


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ["fronts", "superlu"])
def test_both_halves_and_the_piece_match_lapack(kernel, kind, dtype, seed, small_fronts):
    random = np.random.default_rng(seed)
    dense, n = random_part(random, kind, dtype)
    part = sparse.csr_array(dense)
    factors = factor_by_fronts(part, n) if kernel == "fronts" else factor_by_superlu(part, n, True)
    if kernel == "fronts" and kind in KINDS[:2]:
        assert factors.upper_panels is None
    close = {"rtol": 1e-8, "atol": 1e-9}
    expected = dense[n:, :n] @ linalg.solve(dense[:n, :n], dense[:n, n:])
    assert np.allclose(factors.piece, expected, **close)
    for transposed, k in ((False, dense), (True, dense.T)):
        b, g = (gaussian(random, (rows, 1 + seed % 3), dtype) for rows in (n, len(k) - n))
        inward, outward = (factors.rows, factors.columns)[:: -1 if transposed else 1]
        half = factors.reduce(b[inward], transposed)
        assert np.allclose(-half[n:], k[n:, :n] @ linalg.solve(k[:n, :n], b), **close)
        x = linalg.solve(k[:n, :n], b - k[:n, n:] @ g)
        assert np.allclose(factors.finish(half, g, transposed), x[outward], **close)


@pytest.mark.parametrize("seed", range(30))
def test_the_tree_and_its_counts_match_a_plain_elimination(seed):
    dense, n = random_part(np.random.default_rng(seed), "definite", float)
    tree = EliminationTree.of(sparse.csr_array(dense != 0), n)
    order = np.r_[tree.order, n : len(dense)]
    filled = (dense != 0)[np.ix_(order, order)]
    for j in range(n):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
        assert (tree.counts[j], tree.parent[j]) == (len(below), min([*below, n]))
        assert tree.size[j] == 1 + tree.size[tree.parent == j].sum()


@pytest.mark.parametrize("seed", range(24))
def test_a_whole_solve_by_fronts_in_any_number_of_parts(seed, fronts_preferred, small_fronts):
    matrix = awkward(seed)
    if seed % 8 == 0:
        matrix = (matrix + matrix.T) * (1 - seed // 8 % 2 * 2)
    y = gaussian(np.random.default_rng(seed), (matrix.shape[0], 2), matrix.dtype)
    workers = Workers(matrix, parts=1 + seed // 4)
    for transposed, dense in ((False, matrix.toarray()), (True, matrix.T.toarray())):
        report, x = workers.solve(y, transposed)
        assert (report.outcome, report.iterations) == ("converged", 1)
        assert relative_error(x, linalg.solve(dense, y)) < 1e-9
    assert not workers.blamed


@pytest.mark.parametrize("parts", [1, 2, 4])
@pytest.mark.parametrize("name", SYSTEMS)
def test_public_matrices_are_as_accurate_as_with_superlu(data, name, parts, fronts_preferred):
    matrix = sparse.csr_array(read_matrix(data / "systems" / name))
    y = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    bound = max(100 * true_residual(matrix, splu(matrix.tocsc()).solve(y), y), 1e-12)
    report, x = Workers(matrix, parts=parts).solve(y, rtol=bound)
    assert report.succeeded and true_residual(matrix, x, y) <= bound


def test_a_front_without_a_pivot_of_its_own_leaves_the_part_to_superlu(
    fronts_preferred, small_fronts
):
    # Each unknown of this ring is coupled to the next alone, and has next to no diagonal.
    ring = sparse.csr_array(np.roll(np.eye(40), 1, axis=1) + 1e-12 * np.eye(40))
    assert factor_by_fronts(ring.copy(), 40) is None
    report, x = Workers(ring).solve(np.arange(40.0))
    assert report.succeeded and true_residual(ring, x, np.arange(40.0)) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shift", [30, -30, 0.1])
def test_the_interface_takes_cholesky_if_it_is_definite(dtype, shift):
    random = np.random.default_rng(0)
    a, b = gaussian(random, (20, 20), dtype), gaussian(random, (20, 2), dtype)
    a = a + a.conj().T + shift * np.eye(20)
    factors = SchurFactors.of(lambda: a.copy("F"), try_cholesky=True)
    assert (factors.pivots is None) == (abs(shift) == 30)
    assert relative_error(factors.solve(b, False), linalg.solve(a, b)) < 1e-11
    assert relative_error(factors.solve(b, True), linalg.solve(a.T, b)) < 1e-11


def dissected(matrix):
    derived = ordering.analyse(matrix)
    order = ordering.arrange(matrix, derived, 1)["unknowns"]
    return ordering.equilibrated(matrix, derived)[order][:, order]


def test_new_values_in_a_pattern_that_is_held_reuse_its_analysis():
    part = dissected(gallery.poisson(8, 3))
    first = factor_by_fronts(part, 512)
    part.data[part.data > 0] += 0.5
    assert factor_by_fronts(part, 512).analysis is first.analysis
    del first
    assert not fronts._analyses


@pytest.mark.parametrize("build", [gallery.poisson, gallery.convection, gallery.helmholtz])
@pytest.mark.parametrize("interface", [0, 600])
def test_factoring_stays_within_the_memory_that_it_reserved(build, interface):
    part, peaks = dissected(build(22, 3)), []
    factor_by_fronts(part[:50, :50], 50)

    def factor():
        tracemalloc.start()
        try:
            factor_by_fronts(part, part.shape[0] - interface)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()

    async def within(limit):
        with Reservation(Account(limit, "a test", "--memory")) as memory:
            await work.interruptible(factor, memory)
            return memory.peak

    reserved = asyncio.run(within(1 << 40))
    assert peaks[0] <= reserved <= 2 * peaks[0]
    with pytest.raises(LimitExceeded, match="factoring needs"):
        asyncio.run(within(reserved * 9 // 10))


def test_factoring_stops_at_the_next_front_once_it_is_cancelled(monkeypatch):
    part, calls, cholesky = dissected(gallery.poisson(16, 3)), [], blas.cholesky
    monkeypatch.setattr(blas, "cholesky", lambda own: calls.append(own.shape) or cholesky(own))

    def pause():
        if len(calls) == 5:
            raise work.Interrupted

    with pytest.raises(work.Interrupted):
        asyncio.run(work.interruptible(lambda: factor_by_fronts(part, 16**3), pause=pause))
    assert len(calls) == 5


def test_an_indefinite_cube_keeps_its_fronts_if_refinement_can_mend_them():
    matrix = sparse.csr_array(gallery.poisson(27, 3) - 2.5 * sparse.eye_array(27**3))
    workers, x = Workers(matrix), np.random.default_rng(0).standard_normal(27**3)
    report, found = workers.solve(matrix @ x, rtol=1e-14)
    assert workers.kernels[0]._factors.lower_panels
    assert report.outcome == "converged" and np.abs(found - x).max() < 1e-10
