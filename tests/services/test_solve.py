"""The Python API, over gRPC, on eight real workers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import polylin
from polylin import gallery
from tests.reference import plain_steps, relative_error, true_residual
from tests.stack import frozen, metric

RANDOM = np.random.default_rng(0)
A, Q = gallery.contraction(64), RANDOM.standard_normal((64, 10))


@pytest.mark.parametrize(
    "plan",
    [
        *({"scheme": "polylin", "depth": depth} for depth in (1, 2, 3, 4, 5, 8)),
        {"splits": (1, 3), "depth": 3},
        {"scheme": "baseline"},
        {"scheme": "replicated", "depth": 1, "stragglers": 3},
        {"scheme": "replicated", "depth": 5},
        {},
    ],
    ids=str,
)
@pytest.mark.parametrize("q", [None, np.arange(64.0), Q, sparse.csr_array(Q)], ids=type)
def test_exact_steps_equal_a_plain_loop(cluster, plan, q):
    system = cluster.preprocess(polylin.Iteration(A, q), **plan)
    y, x0 = RANDOM.standard_normal(system.info.rows), RANDOM.standard_normal(64)
    b = y if q is None else q * y if q.ndim == 1 else q @ y
    result = system.solve(y, x0=x0, iterations=11)
    assert relative_error(result.x, plain_steps(A, x0, b, [1] * 11)) < 1e-11
    assert (result.iterations, result.rounds) == (11, -(-11 // system.plan.depth))
    assert (result.residual, result.converged) == (None, False)
    assert relative_error(system.solve(y, rtol=1e-12).x, np.linalg.solve(np.eye(64) - A, b)) < 1e-10
    system.drop()


def test_rounds_and_bytes_per_worker_are_those_of_table_1():
    size, steps, workers = 64, 12, 7
    table = [
        ("polylin", 12, 1, 2 * size),
        ("polylin", 4, 3, 2 * 3 * size),
        ("baseline", 1, steps, steps * size * (1 + 1 / workers)),
    ]
    with polylin.local(workers) as fresh:

        def read():
            names = ("rounds", "iterations", "round_bytes", "rhs_bytes")
            return np.array([metric(fresh.metrics_address, f"polylin_{n}_total") for n in names])

        for scheme, depth, rounds, numbers in table:
            system = fresh.preprocess(
                polylin.Iteration(A), scheme=scheme, depth=depth, stragglers=0
            )
            before = read()
            system.solve(np.ones(size), iterations=steps)
            y_once = size * (workers if scheme == "polylin" else 1)
            assert read() - before == pytest.approx(
                [rounds, steps, 8 * numbers * workers, 8 * y_once]
            )


@pytest.mark.parametrize(
    "plan",
    [{"scheme": "polylin", "depth": 2, "stragglers": 3}, {"scheme": "replicated", "depth": 1}],
)
def test_frozen_workers_within_the_plan_change_nothing(cluster, plan):
    # Each message is larger than all that a frozen peer's buffers will take.
    matrix, y = gallery.contraction(700), RANDOM.standard_normal((700, 800))
    system = cluster.preprocess(polylin.Iteration(matrix), **plan)
    before = system.solve(y, iterations=4).x
    with frozen(*cluster.worker_pids[: system.plan.stragglers]):
        result = system.solve(y, iterations=4, trace=True)
    assert relative_error(result.x, before) < 1e-12
    assert relative_error(result.x, plain_steps(matrix, 0 * y, y, [1] * 4)) < 1e-12
    assert np.isnan(result.reply_seconds).all(axis=0).sum() >= system.plan.stragglers
    system.drop()


@pytest.mark.parametrize("scheme", ["polylin", "replicated"])
@pytest.mark.parametrize(("complex_matrix", "complex_y"), [(1, 1), (1, 0), (0, 1)])
def test_complex_systems_and_right_hand_sides(cluster, scheme, complex_matrix, complex_y):
    matrix = gallery.dense(40) + (0.2j * gallery.contraction(40, seed=1) if complex_matrix else 0)
    y = RANDOM.standard_normal((40, 2)) + (1j * RANDOM.standard_normal((40, 2)) if complex_y else 0)
    result = cluster.preprocess(matrix, scheme=scheme, depth=3).solve(y)
    assert result.residuals.shape == (2,)
    assert result.residual == pytest.approx(true_residual(matrix, result.x, y), rel=1e-3)
    assert result.residual <= 1e-8


def test_right_hand_sides_share_their_rounds(cluster):
    matrix = gallery.poisson(20)
    system, y = cluster.preprocess(matrix, depth=4), RANDOM.standard_normal((400, 12))
    together = system.solve(y)
    assert true_residual(matrix, together.x, y) <= 1e-8
    assert together.rounds <= system.solve(y[:, 0]).rounds + 3
    assert system.solve(y, x0=together.x).rounds == 0


def test_the_coded_inverse_solves_in_one_round(cluster):
    matrix, y = RANDOM.standard_normal((80, 80)), RANDOM.standard_normal(80)
    system = cluster.preprocess(polylin.Linear(matrix, method="inverse"))
    result = system.solve(y)
    assert (system.plan.scheme, system.plan.depth, result.rounds) == ("polylin", 1, 1)
    assert relative_error(result.x, np.linalg.solve(matrix, y)) < 1e-10


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        np.float32,
        np.int8,
        np.ndarray.tolist,
        sparse.coo_matrix,
        sparse.csc_array,
    ],
)
def test_a_matrix_may_come_in_any_form(cluster, convert):
    matrix = np.array([[4.0, 1, 0], [2, 5, 1], [0, 1, 3]])
    x = cluster.preprocess(convert(matrix)).solve([6, 15, 11]).x
    np.testing.assert_allclose(x, [1, 2, 3], rtol=1e-7)


def test_a_linear_operator_serves_shift_invert(cluster):
    matrix = gallery.poisson(8)
    inverse = cluster.preprocess(matrix).as_linear_operator(rtol=1e-12)
    (smallest,) = linalg.eigsh(matrix, 1, sigma=0, OPinv=inverse, return_eigenvectors=False)
    assert smallest == pytest.approx(8 * np.sin(np.pi / 18) ** 2)


def test_systems_are_shared_by_name_and_never_overwritten_unasked(cluster):
    name = "../näme with/slashes"
    cluster.preprocess(2 * np.eye(3), name=name)
    with pytest.raises(polylin.SystemExists):
        cluster.preprocess(np.eye(3), name=name)
    with pytest.raises(polylin.InvalidInput):
        cluster.preprocess(np.full((3, 3), np.nan), name=name, replace=True)
    with polylin.connect(cluster.address, token=cluster.token) as other:
        assert other.system(name).solve(np.ones(3)).x == pytest.approx(0.5)
        cluster.preprocess(4 * np.eye(3), name=name, replace=True)
        assert other.system(name).solve(np.ones(3)).x == pytest.approx(0.25)
        other.drop(name)
    assert name not in [info.name for info in cluster.systems()]
    with pytest.raises(polylin.UnknownSystem):
        cluster.system(name)


def test_concurrent_solves_never_mix(cluster):
    matrices = [gallery.dense(50, seed) for seed in range(3)]
    systems = [cluster.preprocess(m, scheme="polylin", depth=d + 1) for d, m in enumerate(matrices)]

    def solve(seed):
        y = np.random.default_rng(seed).standard_normal(50)
        return true_residual(matrices[seed % 3], systems[seed % 3].solve(y).x, y)

    with ThreadPoolExecutor(12) as pool:
        assert max(pool.map(solve, range(60))) <= 1e-8


def test_a_timeout_hands_back_the_last_iterate_after_reporting_progress(cluster):
    system, seen = cluster.preprocess(polylin.Iteration(0.5 * np.eye(4)), depth=1), []
    with pytest.raises(polylin.NotConverged, match="ran out of time") as caught:
        system.solve(np.ones(4), iterations=10**9, timeout=1, progress=seen.append)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert result.x == pytest.approx(2 - 2 * 0.5**result.iterations)
    assert 0 < seen[-1].rounds <= result.rounds


def test_overflow_is_divergence_and_blames_no_worker(cluster):
    system = cluster.preprocess(polylin.Iteration(1e6 * A), scheme="polylin", depth=2)
    with pytest.raises(polylin.NotConverged, match="diverged") as caught:
        system.solve(np.ones(64), iterations=100)
    assert np.isfinite(caught.value.result.x).all()
    assert metric(cluster.metrics_address, "polylin_worker_faults_total") == 0


@pytest.mark.parametrize("scheme", ["polylin", "replicated"])
def test_underflow_blames_no_worker(cluster, scheme):
    system = cluster.preprocess(polylin.Iteration(0.01 * A), scheme=scheme, depth=2)
    assert not system.solve(np.zeros(64), x0=np.ones(64), iterations=200).x.any()
    assert metric(cluster.metrics_address, "polylin_worker_faults_total") == 0


def test_the_timeout_of_preprocess_is_for_waiting_and_not_for_working(cluster):
    system = cluster.preprocess(gallery.dense(1500), scheme="polylin", depth=2, timeout=0.01)
    assert system.info.redundancy >= 0
    system.drop()


def test_the_planner_and_the_metrics_see_the_live_cluster(cluster):
    system = cluster.preprocess(gallery.dense(100), name="measured", scheme="baseline")
    system.solve(np.ones(100))
    comparison = cluster.plan(system)
    assert comparison.model.workers == 8
    assert comparison.model.beta1 != polylin.CostModel.beta1
    assert comparison.candidates[0].plan.stragglers >= 1
    for name in ("polylin_round_predicted_seconds", "polylin_round_measured_seconds"):
        assert metric(cluster.metrics_address, name, system="measured") > 0


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (np.ones((3, 2)), "square, and it is 3 x 2.*LeastSquares"),
        (np.ones(3), r"shape \(3,\)"),
        (np.ones((0, 0)), r"shape \(0, 0\)"),
        ([[1, 2], [3]], "differ in length"),
        ("matrix.mtx", "must hold numbers"),
        (sparse.csr_array([[1, 0], [np.inf, 1]]), r"matrix\[1, 0\] is inf"),
        (polylin.Linear(np.eye(2), "newton"), "method must be one of"),
        (polylin.Linear(np.ones((2, 2)), "inverse"), "singular"),
        (polylin.Iteration(np.eye(2), np.eye(3)), "Q has 3 rows"),
        (polylin.LeastSquares(np.eye(2), ridge=-1), "ridge"),
        (polylin.PageRank(np.eye(2), damping=1), "damping"),
        (polylin.PageRank([[0, -1], [1, 0]]), "0 -> 1 has a negative weight"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(cluster, problem, message):
    with pytest.raises(polylin.InvalidInput, match=message):
        cluster.preprocess(problem)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones(3)}, "needs 2 rows"),
        ({"y": np.ones((2, 0))}, "2 x 0"),
        ({"y": np.ones((2, 1, 1))}, "shape"),
        ({"y": None}, "needs the right-hand side"),
        ({"x0": np.ones(5)}, "x0 has the shape"),
        ({"x0": [0, np.inf]}, r"x0\[1\] is inf"),
        ({"rtol": np.nan}, "rtol"),
        ({"iterations": -1}, "iterations"),
        ({"driver": "magic"}, "driver"),
        ({"timeout": 0}, "timeout"),
    ],
)
def test_a_bad_solve_is_refused_with_its_cause(cluster, arguments, message):
    with pytest.raises(polylin.InvalidInput, match=message):
        cluster.preprocess(np.eye(2)).solve(**{"y": np.ones(2)} | arguments)
