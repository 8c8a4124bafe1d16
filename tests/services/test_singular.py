"""Systems that are singular, or so nearly so that a small residual says nothing about x."""

import contextlib
import json
import time

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import skfem
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import polylin
from polylin import Iteration, Linear, gallery
from polylin_common.records import Plan
from polylin_master.drivers.solver import Findings
from polylin_master.drivers.trial import Trial
from tests.reference import build_method, relative_error, true_residual
from tests.stack import run_cli

pytestmark = pytest.mark.filterwarnings("error::polylin.AccuracyWarning")


def one_of_many():
    return pytest.warns(polylin.AccuracyWarning, match="numerically singular")


def poor_trial():
    return pytest.warns(polylin.AccuracyWarning, match="in a trial.*relative error")


def laplacian(size, sources, targets, weights):
    edges = sparse.csr_array((weights, (sources, targets)), (size, size))
    edges = edges + edges.T
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)


def network(size, seed=0, whole=False):
    """A random tree with a third as many further edges. `whole` weights are exact in float64."""
    random = np.random.default_rng(seed)
    further = random.integers(size, size=(2, size // 3))
    sources = np.r_[np.arange(1, size), further[0]]
    targets = np.r_[random.integers(np.arange(1, size)), further[1]]
    weights = np.ones(len(sources)) if whole else random.uniform(1, 1000, len(sources))
    return laplacian(size, sources, targets, weights * (sources != targets))


def grounded(size):
    return network(size + 1)[1:, 1:]


def normal(size):
    return np.random.default_rng(1).standard_normal(size)


def well(side=32, depth=26):
    """A random walk with a deep trap, and its y. Every entry of x is 1."""
    points = np.indices((side,) * 3).reshape(3, -1).T
    energy = -depth * np.exp(
        -np.square(points - [side * 5 // 8, side // 2, side // 2]).sum(axis=1) / 9
    )
    i, j = sparse.csr_array(gallery.poisson(side, 3) < 0).nonzero()
    rates = sparse.csr_array((np.minimum(1, np.exp(energy[i] - energy[j])), (i, j)))
    y = (points[:, 0] == 0).astype(float)
    return sparse.csr_array(sparse.diags_array(rates.sum(axis=1) + y) - rates), y


@pytest.mark.parametrize("trans", ["N", "T"])
def test_auto_leaves_an_iteration_whose_residual_hides_its_error(cluster, trans):
    matrix, y = well()
    with cluster.preprocess(matrix if trans == "N" else matrix.T, solves=1) as system:
        result = system.solve(y, trans=trans)
    assert result.method == "direct" and np.abs(result.x - 1).max() < 1e-4


@pytest.mark.parametrize("trans", ["N", "T"])
def test_a_named_iteration_still_solves_and_warns(cluster, trans):
    matrix, y = well(16)
    problem = Linear(matrix if trans == "N" else matrix.T, "multigrid")
    with cluster.preprocess(problem) as system, poor_trial():
        assert system.solve(y, trans=trans).method == "multigrid"


@pytest.mark.parametrize(
    "plan", [{}, {"iterations": 4}, {"scheme": "polylin", "depth": 2}], ids=str
)
@pytest.mark.parametrize("kind", ["jacobi", "iteration", "iteration with Q"])
def test_steps_warn_too_if_their_x_is_one_of_many(cluster, kind, plan):
    matrix = network(30).toarray()
    y, scale = matrix @ normal(30), 1 / matrix.diagonal().max() / 2
    problem, given = {
        "jacobi": (Linear(matrix, "jacobi"), y),
        "iteration": (Iteration(np.eye(30) - scale * matrix), scale * y),
        "iteration with Q": (Iteration(np.eye(30) - scale * matrix, scale * matrix), normal(30)),
    }[kind]
    with cluster.preprocess(problem, **plan) as system:
        assert system.solve(given, iterations=4).outcome == "completed"
        with poor_trial():
            assert true_residual(matrix, system.solve(given).x, y) < 1e-7


@pytest.mark.parametrize(("method", "depth"), [("multigrid", 18), ("jacobi", 19)])
def test_a_trap_that_a_solve_would_miss_and_a_tighter_one_find(cluster, method, depth):
    matrix, _ = well(16, depth)
    with cluster.preprocess(Linear(matrix, method)) as system, poor_trial():
        system.solve(matrix @ (1 + normal(16**3)))


@pytest.mark.parametrize("size", [500, 3000])
def test_an_isolated_unknown_does_not_spoil_an_ill_conditioned_system(cluster, size):
    second = sparse.diags_array([1.0, -2, 1], offsets=range(3), shape=(size, size + 2))
    beam, y = sparse.csr_array(second @ second.T), np.ones(size)
    with cluster.preprocess(beam) as system:
        expected = system.solve(y).x
    with cluster.preprocess(sparse.block_diag([beam, [[0]]], "csr")) as system:
        with one_of_many():
            assert relative_error(system.solve(np.r_[y, 0]).x, np.r_[expected, 0]) < 1e-6
        with pytest.raises(polylin.NotConverged) as failure:
            system.solve(np.r_[y, 1])
    assert failure.value.result.undetermined.tolist() == [size]


def test_the_command_line_names_unknowns_by_the_header(tmp_path, env):
    (tmp_path / "m.csv").write_text("plant,isle,reef\n2,0,0\n0,1,-1\n0,-1,1\n")
    (tmp_path / "y.csv").write_text("1\n1\n0\n")
    done = run_cli("solve", tmp_path / "m.csv", "--rhs", tmp_path / "y.csv", "--json", env=env)
    assert done.returncode == 1 and "the unknowns 'isle', 'reef'" in done.stderr
    assert json.loads(done.stdout)["undetermined"] == [1, 2]


def test_an_impatient_solve_does_not_use_up_the_trial(cluster):
    matrix, y = well(16)
    with cluster.preprocess(Linear(matrix, "jacobi"), iterations=4) as system:
        with contextlib.suppress(polylin.PolyLinError):
            system.solve(y, timeout=0.01)
        with poor_trial():
            system.solve(y)


def test_a_trial_that_is_not_solved_warns():
    line = gallery.poisson(50, 1)
    method = build_method(line, method="jacobi")
    solver = method.solver(method.scheme(Plan("baseline", 1, 1, 1, (), 1), {}))
    with pytest.raises(StopIteration) as end:
        rounds = Trial(steps=5).run(solver, Findings(), method.matrices, time.monotonic)
        while True:
            next(rounds)
    assert "did not solve its trial" in end.value.value.warning


def test_a_new_plan_must_pass_the_trial_that_the_old_one_was_spared(cluster):
    matrix, y = well()
    with cluster.preprocess(matrix, solves=1, max_shard_bytes=20_000_000) as system:
        with poor_trial():
            assert system.solve(y).error_estimate is None
        system.replan(solves=1)
        assert np.abs(system.solve(y).x - 1).max() < 1e-4


def test_a_tolerance_below_rounding_names_no_unknowns(cluster):
    matrix, y = well(12)
    with (
        cluster.preprocess(Linear(matrix, "jacobi")) as system,
        pytest.raises(polylin.NotConverged, match=r"loosen rtol$"),
    ):
        system.solve(y, rtol=1e-18)


def test_a_dense_matrix_is_inverted_again_once_it_is_regular(cluster):
    with cluster.preprocess(np.diag([0.0, 1, 2])) as system:
        system.update(np.diag([4.0, 1, 2]))
        assert system.info.problem.method == "inverse" and "singular" not in system.info.reason


def test_stokes_flow_in_a_closed_box(cluster):
    mesh = skfem.MeshTri().refined(4)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    pressure, free = (
        velocity.with_element(skfem.ElementTriP1()),
        velocity.complement_dofs(velocity.get_dofs()),
    )
    a = skfem.asm(vector_laplace, velocity)[free][:, free]
    b = skfem.asm(divergence, velocity, pressure)[:, free]
    matrix = sparse.csr_array(sparse.block_array([[a, -b.T], [-b, None]]))
    y = np.r_[normal(len(free)), np.zeros(b.shape[0])]
    with cluster.preprocess(matrix) as system, one_of_many():
        result = system.solve(y)
    pinned = spsolve(matrix[:-1, :-1], y[:-1])
    assert result.method == "direct" and result.iterations <= 3
    assert relative_error(result.x[: len(free)], pinned[: len(free)]) < 1e-8


def test_an_insulated_body_with_very_conductive_patches(cluster):
    i, j = sparse.csr_array(sparse.triu(gallery.poisson(60), 1)).nonzero()
    patch = (np.indices((60, 60)) % 20 >= 10).all(axis=0).ravel()
    matrix, y = laplacian(3600, i, j, np.where(patch[i] & patch[j], 1e7, 1)), normal(3600)
    y -= y.mean()
    with cluster.preprocess(matrix) as system, one_of_many():
        result = system.solve(y)
    pinned = np.r_[0, spsolve(matrix[1:, 1:], y[1:])]
    assert result.iterations <= 5 and relative_error(result.x - result.x[0], pinned) < 1e-5


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_an_isolated_bus_gets_zero(cluster, form):
    matrix, y = grounded(600), normal(600)
    with cluster.preprocess(form(sparse.csr_array(sparse.block_diag([[[0]], matrix])))) as system:
        for trans in "NT":
            with one_of_many():
                result = system.solve(np.r_[0, y], trans=trans)
            assert result.x[0] == 0 and relative_error(result.x[1:], spsolve(matrix, y)) < 1e-7
            assert result.iterations <= 3
        with pytest.raises(polylin.NotConverged, match=r"the unknown 0 \(counting from 0\)$"):
            system.solve(np.r_[1, y])


@pytest.mark.parametrize("whole", [False, True])
def test_a_constraint_that_is_the_sum_of_two_others(cluster, whole):
    h, c = gallery.poisson(20), sparse.random_array((40, 400), density=0.02, rng=0, format="csr")
    c.data = np.ceil(4 * c.data) if whole else c.data

    def saddle(rows):
        return sparse.csr_array(sparse.block_array([[h, rows.T], [rows, None]]))

    y = normal(440)
    with cluster.preprocess(saddle(sparse.vstack([c, c[[0]] + c[[1]]]))) as system:
        with one_of_many():
            x = system.solve(np.r_[y, y[400] + y[401]]).x
        with pytest.raises(polylin.NotConverged) as failure:
            system.solve(np.r_[y, 5])
    assert relative_error(x[:400], spsolve(saddle(c), y)[:400]) < 1e-7
    assert failure.value.result.undetermined.tolist() == [400, 401, 440]


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_floating_island_is_named(cluster, seed, shuffled, whole):
    matrix = sparse.csr_array(sparse.block_diag([grounded(2000), network(50, seed, whole)]))
    rows = np.random.default_rng(seed).permutation(2050) if shuffled else np.arange(2050)
    with cluster.preprocess(matrix[rows]) as system, pytest.raises(polylin.NotConverged) as failure:
        system.solve(normal(2050)[rows])
    result = failure.value.result
    assert result.iterations <= 50 and result.undetermined.tolist() == list(range(2000, 2050))
    assert "the unknowns 2000, 2001," in str(failure.value) and "and 42 more" in str(failure.value)


@pytest.mark.parametrize("method", ["jacobi", "multigrid"])
def test_an_iteration_names_the_island_too(cluster, method):
    matrix = sparse.block_diag([gallery.poisson(8), network(10, whole=True)], "csr")
    with (
        cluster.preprocess(Linear(matrix, method)) as system,
        pytest.raises(polylin.NotConverged) as failure,
    ):
        system.solve(np.ones(74))
    assert failure.value.result.undetermined.tolist() == list(range(64, 74))


def test_the_message_has_the_names_of_the_input(cluster):
    graph = nx.Graph([("plant", "town"), ("isle", "reef")])
    frame = pd.DataFrame(nx.laplacian_matrix(graph).toarray(), list(graph), list(graph))
    frame.loc["plant", "plant"] += 1
    with cluster.preprocess(frame) as system:
        with pytest.raises(polylin.NotConverged, match=r"the unknowns 'isle', 'reef'$") as failure:
            system.solve([1, 1, 1, 0])
        with one_of_many():
            assert not len(system.solve([1, 1, 1, -1]).undetermined)
    assert failure.value.result.undetermined.tolist() == [2, 3]


def test_a_stiff_smoother_keeps_its_factors(cluster):
    third = sparse.diags_array([-1, 3, -3, 1], offsets=range(4), shape=(1997, 2000), dtype=float)
    matrix, y = sparse.eye_array(2000) + 1e13 * third.T @ third, np.linspace(-1, 2, 2000) ** 2
    with cluster.preprocess(matrix) as system, one_of_many():
        result = system.solve(y)
    assert result.method == "direct" and relative_error(result.x, y) < 1e-6
    assert result.error_estimate < 1e-6


def test_a_shifted_system_survives_a_restart_a_new_plan_and_updates(stack):
    client, master, _ = stack.cluster(4)
    regular = sparse.csr_array(sparse.block_diag([grounded(300), [[1.0]]]))
    singular, y = regular.copy(), np.r_[normal(300), 0]
    singular.data[-1] = 0
    system = client.preprocess(regular)
    for change in (
        lambda: system.update(singular),
        master.restart,
        lambda: system.replan(workers=2),
        master.restart,
    ):
        change()
        with one_of_many():
            result = system.solve(y)
        assert result.method == "direct" and true_residual(singular, result.x, y) <= 1e-8
    system.update(regular)
    assert system.solve(y).error_estimate < 1e-8
