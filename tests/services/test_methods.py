"""Which method a system gets, and what each one serves."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import polylin
from polylin import Linear, gallery
from tests.reference import plain_steps, relative_error, true_residual
from tests.stack import run_cli

MESH = gallery.convection(20)
Y = np.cos(np.arange(400.0))


def jacobi_steps(matrix, y, steps):
    inverse = sparse.diags_array(1 / matrix.diagonal())
    a = sparse.eye_array(len(y)) - inverse @ matrix
    return plain_steps(a, 0 * y, inverse @ y, [1] * steps)


@pytest.mark.parametrize(
    ("method", "plan"),
    [
        ("direct", {"parts": 1}),
        ("direct", {"parts": 3}),
        ("multigrid", {}),
        ("schwarz", {"parts": 3}),
        ("inverse", {}),
        ("jacobi", {"scheme": "polylin", "depth": 2}),
        ("gauss-seidel", {}),
    ],
)
def test_each_method_solves_with_the_matrix_its_transpose_and_its_adjoint(cluster, method, plan):
    matrix = sparse.csr_array(gallery.convection(12) + 0.3j * sparse.eye_array(144, k=1))
    y = np.exp(1j * np.arange(288.0)).reshape(144, 2)
    system = cluster.preprocess(Linear(matrix, method), **plan)
    for trans, m in {"N": matrix, "T": matrix.T, "H": matrix.conj().T}.items():
        result = system.solve(y, trans=trans, rtol=1e-11)
        assert result.method == method
        assert relative_error(result.x, spsolve(m.tocsc(), y)) < 1e-9
    system.drop()


def test_only_a_linear_system_has_a_transpose(cluster):
    system = cluster.preprocess(polylin.PageRank(gallery.graph(20, 60)))
    with pytest.raises(polylin.InvalidInput, match="only a linear system"):
        system.solve(trans="T")
    with pytest.raises(polylin.InvalidInput, match="'N', 'T' or 'H'"):
        system.solve(trans="t")
    system.drop()


def test_a_small_system_is_factored_and_plan_says_why(cluster):
    system = cluster.preprocess(MESH)
    assert system.info.problem.method == "direct"
    assert "about a second" in system.info.reason
    result = system.solve(Y)
    assert result.rounds <= 2 and relative_error(result.x, spsolve(MESH, Y)) < 1e-12
    assert system.solve(Y, x0=result.x).rounds == system.solve(0 * Y).rounds == 0
    system.drop()
    done = run_cli("plan", "gallery:poisson:20", "--workers", 4)
    assert "direct, because factoring" in " ".join(done.stdout.split()), done.stderr


def test_the_choice_follows_the_number_of_solves_and_the_memory(cluster):
    def choose(matrix, memory=1 << 40, **options):
        workers = polylin.CostModel(workers=8, memory=memory)
        return cluster.plan(matrix, cluster=workers, **options)

    dominant = gallery.poisson(42, 3) + 20 * sparse.eye_array(42**3)
    assert choose(dominant, solves=1).method == "jacobi"
    cube = gallery.poisson(36, 3)
    assert choose(gallery.poisson(400), solves=10_000).method == "direct"
    short = choose(cube, 18 << 20, solves=10**6)
    assert short.method == "multigrid"
    assert "direct is ruled out" in short.method_reason


@pytest.mark.parametrize("plan", [{"depth": 2}, {"parts": 2}, {"scheme": "baseline"}])
def test_options_for_steps_select_steps(cluster, plan):
    assert cluster.plan(MESH, **plan).method == "jacobi"


def test_a_singular_consistent_system_still_solves(cluster):
    mesh = gallery.poisson(20)
    neumann = mesh - sparse.diags_array(mesh.sum(axis=1))
    system = cluster.preprocess(neumann)
    assert system.info.problem.method == "direct"
    y = neumann @ Y
    assert true_residual(neumann, system.solve(y).x, y) <= 1e-8
    system.drop()


def test_an_isolated_node_does_not_rule_out_multigrid(cluster):
    mesh = gallery.poisson(101)
    laplacian = sparse.block_diag([mesh - sparse.diags_array(mesh.sum(axis=1)), [[0]]], "csr")
    system, y = cluster.preprocess(laplacian), laplacian @ np.cos(np.arange(101**2 + 1))
    assert system.info.problem.method == "direct"
    system.drop()
    system = cluster.preprocess(Linear(laplacian, "multigrid"))
    assert true_residual(laplacian, system.solve(y).x, y) <= 1e-8
    system.drop()


def test_an_easy_matrix_with_a_zero_diagonal_and_huge_factors_is_iterated(cluster):
    matrix = sparse.random_array((20_000,) * 2, density=2e-4, rng=0) + 5 * sparse.eye_array(20_000)
    shuffled = sparse.csr_array(matrix)[np.random.default_rng(0).permutation(20_000)]
    assert cluster.plan(shuffled).method == "gradient"


def test_a_singular_interior_gets_fewer_parts_unless_the_user_fixed_them(cluster):
    # The cut falls on the middle unknown, which leaves the singular leading block as an interior.
    matrix = sparse.diags_array([[1.0] * 4, [1.0, 1, 1, 2, 1], [1.0] * 4], offsets=[-1, 0, 1])
    y = np.arange(5.0)
    with pytest.raises(polylin.InvalidInput, match=r"in 2 parts, .* singular; leave the parts"):
        cluster.preprocess(Linear(matrix, "direct"), parts=2)
    system = cluster.preprocess(Linear(matrix, "direct"), scheme="replicated", workers=4)
    assert system.plan.parts == 1
    assert system.solve(y).x == pytest.approx(np.linalg.solve(matrix.toarray(), y))
    system.drop()


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("direct", {"scheme": "polylin"}, "cannot be erasure-coded"),
        ("direct", {"depth": 2}, "has depth 1"),
        ("multigrid", {"parts": 2}, "is one part"),
        ("direct", {"solves": 0}, "solves must be at least 1"),
    ],
)
def test_options_that_a_method_cannot_meet_are_refused(cluster, method, options, cause):
    with pytest.raises(polylin.InvalidInput, match=cause):
        cluster.preprocess(Linear(MESH, method), **options)


def test_factors_are_cut_until_they_fit(cluster):
    matrix = gallery.poisson(100)
    whole = cluster.preprocess(Linear(matrix, "direct"), parts=1)
    cap = int(0.45 * whole.plan.shard_bytes)
    system = cluster.preprocess(matrix, max_shard_bytes=cap)
    assert system.info.problem.method == "direct"
    assert system.plan.parts > 2 and system.plan.shard_bytes <= cap
    assert system.solve(np.ones(10_000)).rounds == 2
    with pytest.raises(polylin.PlanRefused, match="room for"):
        cluster.preprocess(Linear(matrix, "direct"), max_shard_bytes=cap // 10)
    whole.drop()
    system.drop()


def test_factors_are_tried_if_only_their_estimate_is_over_the_cap(cluster):
    problem = Linear(gallery.poisson(100), "direct")
    estimate = cluster.plan(problem, parts=4).candidates[0].plan.shard_bytes
    system = cluster.preprocess(problem, parts=4)
    real = system.plan.shard_bytes
    assert real < estimate
    assert system.replan(max_shard_bytes=real).shard_bytes == real
    system.drop()


def test_a_factored_system_still_runs_plain_steps_and_can_be_planned_for_them(cluster):
    system = cluster.preprocess(MESH)
    result = system.solve(Y, iterations=7)
    assert result.method == "jacobi"
    assert relative_error(result.x, jacobi_steps(MESH, Y, 7)) < 1e-12
    assert system.solve(Y, driver="stationary").driver == "stationary"
    assert system.solve(Y).method == "direct"
    system.replan()
    assert system.info.problem.method == "direct"
    assert system.replan(depth=3).depth == 3
    assert system.info.problem.method == system.solve(Y).method == "jacobi"
    system.drop()
    named = cluster.preprocess(Linear(MESH, "direct"))
    with pytest.raises(polylin.InvalidInput, match="no plain steps"):
        named.solve(Y, iterations=7)
    named.drop()


def test_plans_that_do_not_fit_together_take_turns(stack):
    matrix, y = gallery.poisson(12), np.ones(144)
    with polylin.local(workers=0) as planner:
        plans = planner.plan(matrix, cluster=polylin.CostModel(workers=1))
    memory = int(1.05 * plans.candidates[0].plan.shard_bytes)
    master = stack.master(stack.workers(1, "--memory", memory))
    system = stack.connect(master).preprocess(matrix)
    sent = []
    for _ in range(2):
        assert system.solve(y).method == "direct"
        assert relative_error(system.solve(y, iterations=5).x, jacobi_steps(matrix, y, 5)) < 1e-12
        sent.append(master.metric("polylin_shard_bytes_total"))
    assert sent[1] > sent[0]


def test_memory_to_the_last_byte(stack):
    client = stack.connect(stack.master(stack.workers(1, "--memory", 2 * 8 * 200**2)))
    with pytest.raises(polylin.PlanRefused, match=r"does not fit|room for"):
        client.preprocess(Linear(gallery.dense(300), "direct"), timeout=20)
    system = client.preprocess(gallery.dense(200))
    assert system.solve(np.ones(200), iterations=3, timeout=20).method == "jacobi"


def test_a_plan_that_made_way_keeps_its_claim_on_the_memory(stack):
    matrix, y = gallery.poisson(30), np.ones(900)
    (worker,) = stack.workers(1)
    size = stack.connect(stack.master([worker])).preprocess(matrix, name="a").plan.shard_bytes
    stack.services[-1].process.kill()
    stack.services[-1].process.wait()
    client = stack.connect(stack.master(stack.workers(1, "--memory", int(1.05 * size))))
    client.system("a").solve(y, iterations=2)
    with pytest.raises(polylin.PlanRefused):
        client.preprocess(Linear(matrix, "jacobi"))
    assert client.system("a").solve(y, timeout=20).method == "direct"


def test_steps_are_predicted_with_no_workers_left(stack):
    client, _, (worker,) = stack.cluster(1)
    system = client.preprocess(gallery.poisson(10) + sparse.eye_array(100))
    worker.process.kill()
    assert system.predict_iterations(np.ones(100), error=1e-6).iterations > 0
