"""The method `schwarz`, with its workers in this process, against dense LAPACK."""

import numpy as np
import pytest
from scipy import linalg, sparse

from benchmarks.finite_elements import stokes
from polylin import gallery
from tests.reference import relative_error, true_residual
from tests.unit.test_local_solves import awkward, gaussian
from tests.workers import Workers


@pytest.mark.parametrize("seed", range(24))
def test_any_number_of_parts_matches_lapack_and_so_does_the_transpose(seed):
    matrix, random = awkward(seed), np.random.default_rng(seed)
    workers = Workers(matrix, "schwarz", parts=int(random.integers(1, 8)))
    y = gaussian(random, (matrix.shape[0], 3), matrix.dtype) * [1e-200, 0, 1e200]
    for transposed, dense in ((False, matrix.toarray()), (True, matrix.T.toarray())):
        report, x = workers.solve(y, transposed, rtol=1e-11)
        assert (report.outcome, workers.blamed) == ("converged", [])
        assert not x[:, 1].any()
        for column, unit in ((0, 1e-200), (2, 1e200)):
            expected = linalg.solve(dense, y[:, column] / unit)
            assert relative_error(x[:, column] / unit, expected) < 1e-7


@pytest.mark.parametrize(
    ("matrix", "most"),
    [
        (gallery.poisson(16, 3), 20),
        (gallery.convection(16, 3), 15),
        (gallery.helmholtz(16, 3), 45),
        (stokes(16), 40),
    ],
    ids=["poisson", "convection", "waves", "stokes"],
)
def test_a_solve_takes_few_rounds(matrix, most):
    y = np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
    report, x = Workers(matrix, "schwarz", parts=4).solve(y)
    assert true_residual(matrix, x, y) <= 1e-8 and report.rounds <= most


def test_every_unknown_has_one_owner_and_every_border_value_one_source():
    scheme = Workers(gallery.poisson(12, 3), "schwarz", parts=5).scheme
    owned = np.concatenate([part.unknowns[part.owned] for part in scheme.parts])
    given = np.concatenate([part.gives for part in scheme.parts])
    assert sorted(owned) == list(range(12**3)) and sorted(given) == list(range(len(scheme.border)))
    for part in scheme.parts:
        reached = set(scheme.matrix[part.unknowns].indices)
        assert reached == {*part.unknowns, *scheme.border[part.needs]}


@pytest.mark.parametrize("size", [1, 2, 5])
def test_more_parts_than_the_matrix_can_use(size):
    matrix = sparse.csr_array(np.ones((size, size)) + np.eye(size))
    report, x = Workers(matrix, "schwarz", parts=4).solve(np.full((size, 1), size + 1))
    assert report.outcome == "converged" and x == pytest.approx(1)


@pytest.mark.parametrize("error", [1e-4, np.nan])
@pytest.mark.parametrize(
    ("operation", "honest"), [("whole", 0), ("shared", 0), ("shared", 4), ("whole", 1)]
)
def test_a_wrong_reply_is_found_in_any_round(operation, honest, error):
    matrix, y, seen = gallery.convection(30), np.ones((900, 1)), []

    def lie(name, slot, values):
        if (name, slot) == (operation, 1):
            seen.append(name)
            if len(seen) > honest:
                values += error * np.abs(values).max() * np.cos(np.arange(len(values)))[:, None]

    workers = Workers(matrix, "schwarz", parts=3, lie=lie)
    _, x = workers.solve(y)
    assert true_residual(matrix, x, y) <= 1e-8 and workers.blamed == [1]


@pytest.mark.parametrize("limit", [1, 2, 5])
def test_the_iteration_limit_holds(limit):
    workers = Workers(gallery.poisson(40), "schwarz", parts=4)
    report, _ = workers.solve(np.ones((1600, 1)), max_iterations=limit)
    assert report.outcome == "iteration_limit" and report.iterations == limit


def test_a_singular_system_solves_only_if_y_is_in_the_range():
    matrix = gallery.poisson(20)
    matrix = sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))
    workers, y = Workers(matrix, "schwarz", parts=4), np.cos(np.arange(400.0))[:, None]
    assert workers.trial().warning
    assert true_residual(matrix, workers.solve(y - y.mean())[1], y - y.mean()) <= 1e-8
    assert workers.solve(y + 1)[0].outcome == "stagnated"


@pytest.mark.parametrize("parts", [3, 4])
def test_a_dense_row_does_not_stall_the_refinement(parts):
    mesh, ones = gallery.poisson(40), np.ones((1600, 1))
    neumann = mesh - sparse.diags_array(mesh.sum(axis=1))
    matrix = sparse.block_array([[neumann, ones], [ones.T, None]], format="csr")
    workers, y = Workers(matrix, "schwarz", parts), np.cos(np.arange(1601.0))[:, None]
    for transposed in (False, True):
        assert true_residual(matrix, workers.solve(y, transposed)[1], y) <= 1e-8
