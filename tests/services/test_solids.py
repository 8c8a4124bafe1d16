"""Problems in three dimensions over real services: factors by fronts, and multigrid with modes."""

import numpy as np
import pyamg
import pytest
from scipy import sparse

import polylin
from benchmarks.finite_elements import beam, beam_nodes
from polylin import Linear, gallery, rigid_body_modes
from tests.reference import build_problem, true_residual
from tests.stack import run_cli

BEAM, MODES = beam(6), rigid_body_modes(beam_nodes(6))
Y = np.random.default_rng(0).standard_normal(BEAM.shape[0])


@pytest.mark.parametrize("build", [gallery.poisson, gallery.convection, gallery.helmholtz])
def test_fronts_serve_columns_transposes_and_updates(cluster, build):
    matrix, y = build(30, 3), np.random.default_rng(0).standard_normal((30**3, 3))
    with cluster.preprocess(Linear(matrix, "direct"), stragglers=0, parts=2) as system:
        system.update(matrix := 2 * matrix + 0.1 * sparse.eye_array(30**3))
        for trans, own in (("N", matrix), ("H", matrix.T.conj())):
            result = system.solve(y, trans=trans)
            assert result.iterations == 1 and true_residual(own, result.x, y) < 1e-11


@pytest.mark.parametrize("dimensions", [2, 3])
def test_rigid_motions_change_no_distance(dimensions):
    points = 1e6 + np.random.default_rng(0).random((7, dimensions))
    modes = rigid_body_modes(points)
    assert np.linalg.matrix_rank(modes) == modes.shape[1] == 3 * (dimensions - 1)
    moves = modes.reshape(7, dimensions, -1)
    stretches = np.einsum("ijd,ijdm->ijm", points[:, None] - points, moves[:, None] - moves)
    assert np.abs(stretches).max() < 1e-9


@pytest.mark.parametrize(
    ("coordinates", "cause"),
    [
        (np.ones((3, 9)), "transpose them"),
        (np.ones(4), "2 or 3 columns"),
        ([[0, np.nan]], "finite"),
    ],
)
def test_bad_coordinates(coordinates, cause):
    with pytest.raises(polylin.InvalidInput, match=cause):
        rigid_body_modes(coordinates)


def pyamg_steps():
    residuals = []
    solver = pyamg.smoothed_aggregation_solver(sparse.bsr_matrix(BEAM, blocksize=(3, 3)), MODES)
    solver.solve(Y, tol=1e-8, accel="cg", residuals=residuals)
    return len(residuals) - 1


def test_the_modes_last_through_updates_restarts_and_transposes(stack):
    client, master, workers = stack.cluster(1)
    system, most = client.preprocess(Linear(BEAM, "multigrid", MODES)), 1.5 * pyamg_steps()
    assert system.solve(Y).iterations <= most
    system.update(2 * BEAM)
    master.restart()
    workers[0].restart()
    result = system.solve(Y, trans="T")
    assert result.iterations <= most and true_residual(2 * BEAM.T, result.x, Y) <= 1e-8
    system.update(Linear((1 + 1j) * BEAM, near_null_space=1j * MODES))
    assert system.solve(Y).iterations <= 2 * most
    system.update(BEAM)
    assert system.solve(Y).iterations <= most
    with pytest.raises(polylin.InvalidInput, match="for another shape"):
        system.update(BEAM[3:, 3:])


def test_auto_takes_multigrid_with_the_modes_where_factors_do_not_fit(cluster):
    matrix, modes = beam(9), rigid_body_modes(beam_nodes(9))
    problem = Linear(matrix, near_null_space=modes)
    with cluster.preprocess(problem, stragglers=0, workers=1, max_shard_bytes=29_000_000) as system:
        result = system.solve(np.ones(len(modes)))
    assert result.method == "multigrid" and result.iterations < 60


@pytest.mark.parametrize(
    ("modes", "cause"),
    [
        (MODES[3:], "needs one for each"),
        (MODES.T, "transpose it"),
        (beam_nodes(6), "if those are coordinates"),
        (np.c_[MODES, 0 * Y], "column 6 .* is zero"),
        (MODES * np.nan, "near_null_space.*finite"),
        (1j * MODES, "must be real"),
        (np.tile(MODES, 6), "at most 32"),
    ],
)
def test_a_bad_near_null_space(cluster, modes, cause):
    with pytest.raises(polylin.InvalidInput, match=cause):
        cluster.preprocess(Linear(BEAM, near_null_space=modes))


def test_the_advice_after_a_stall_asks_for_modes_only_where_they_could_help():
    assert "near_null_space" in build_problem(BEAM).advice(singular=False)
    assert "near_null_space" not in build_problem(gallery.convection(5)).advice(singular=False)


def test_the_command_line_reads_the_modes(tmp_path, env):
    sparse.save_npz(tmp_path / "beam.npz", BEAM)
    np.save(tmp_path / "modes.npy", MODES)
    flags = ("--method", "multigrid", "--near-null-space", tmp_path / "modes.npy")
    done = run_cli("solve", tmp_path / "beam.npz", *flags, "--max-iterations", "60", env=env)
    assert done.returncode == 0, done.stderr
