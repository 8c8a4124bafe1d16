"""The master's own ways to call LAPACK and csgraph, which let its event loop run meanwhile."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse import csgraph

from polylin import gallery
from polylin_common.helpers import in_helper
from polylin_master.methods.direct.schur import SchurFactors
from polylin_master.numerics import lapack, searches
from tests.reference import build_method, true_residual
from tests.unit.test_local_solves import gaussian
from tests.workers import Workers


def test_another_thread_runs_while_the_interface_is_factored():
    def seen_half_done(thread):
        a = np.asfortranarray(4 * np.eye(1500))
        factoring = thread.submit(SchurFactors.of, lambda: a, try_cholesky=True)
        while not factoring.done():
            if a[0, 0] == 2 and a[-1, -1] == 4:
                return True
        return False

    # A busy machine may not run this thread in time. With the lock held, no attempt could succeed.
    with ThreadPoolExecutor(1) as thread:
        assert any(seen_half_done(thread) for _ in range(30))


@pytest.mark.parametrize("dtypes", [(float, float), (float, complex), (complex, float)])
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_triangular_solve_is_scipys_in_any_layout(dtypes, lower, adjoint):
    random = np.random.default_rng(0)
    a, b = gaussian(random, (9, 9), dtypes[0]) + 9 * np.eye(9), gaussian(random, (8, 3), dtypes[1])
    for triangle in (a[:8, :8], a[:8, :8].copy("C"), a[:8, :8].copy("F")):
        for y in (b, b[:, 0], b[:, :0]):
            expected = linalg.solve_triangular(triangle, y, 2 * adjoint, lower)
            found = lapack.solve_triangular(triangle, y, lower, adjoint)
            np.testing.assert_allclose(found, expected, atol=1e-14)
    with pytest.raises(np.linalg.LinAlgError):
        lapack.solve_triangular(0 * a[:8, :8], b, lower, adjoint)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [0, 3, 7])
def test_pivoted_cholesky_finds_the_rank(dtype, rank):
    rows = gaussian(np.random.default_rng(0), (rank, 7), dtype)
    gram = rows.conj().T @ rows
    r, order, found = lapack.pivoted_cholesky(gram, 1e-8)
    r = np.triu(r)[:found]
    assert found == rank
    np.testing.assert_allclose(r.conj().T @ r, gram[order][:, order], atol=1e-12)


def test_a_hub_makes_a_search_slow_whichever_way_its_edges_point():
    mesh = sparse.csr_array(gallery.poisson(300))
    hub = sparse.vstack([sparse.csr_array(np.ones((1, 90_000))), mesh[1:]], "csr")
    for graph, slow in ((mesh, False), (hub, True), (hub.T.tocsr(), True)):
        assert searches.is_slow(graph.indptr, graph.indices) == slow


def test_slow_searches_are_made_in_a_helper_with_the_same_result(monkeypatch):
    def recorded(function, pattern):
        helped.add(function.func.__name__)
        return in_helper(function, pattern)

    shuffle, helped = np.random.default_rng(0).permutation(400), set()
    mesh = sparse.csr_array(gallery.poisson(20))[shuffle][:, shuffle]
    order = build_method(mesh, method="jacobi").matrices.order
    monkeypatch.setattr(searches, "MOST_EDGES", 0)
    monkeypatch.setattr(searches, "in_helper", recorded)
    np.testing.assert_array_equal(build_method(mesh, method="jacobi").matrices.order, order)
    chain = sparse.diags_array([np.full(400, 2.0), np.ones(399)], offsets=[0, 1])
    matrix = sparse.block_array([[mesh, sparse.eye_array(400)], [None, chain]], format="csr")
    y = np.ones(800)
    assert true_residual(matrix, Workers(matrix).solve(y)[1], y) < 1e-12
    searched = (csgraph.connected_components, csgraph.breadth_first_order)
    assert helped == {"local_order", *(each.__name__ for each in searched)}
