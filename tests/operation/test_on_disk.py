"""Dense matrices that are larger than the master's memory, and how often it reads them.

The readings are counted by the kernel: the bytes that the master asks of its files, and the pages
of the matrix that it has touched through the mapping.
"""

import sys

import numpy as np
import psutil
import pytest

import polylin
from polylin import Iteration, Linear, gallery
from tests.reference import plain_steps, relative_error, true_residual
from tests.services.test_faults import about, holders
from tests.stack import eventually, frozen

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the counts come from /proc")

SIZE, FLAGS = 2500, ("--memory", "40MB", "--no-replan")
BYTES, Y = 8 * SIZE**2, np.cos(np.arange(SIZE))
GENERAL, KERNEL = gallery.dense(SIZE), gallery.kernel(SIZE, ridge=0.1)[:]
A = gallery.contraction(SIZE, symmetric=True)
# The master also reads Python's modules, small arrays, and the pivot rows of `low-rank`.
SLACK = 0.7


def readings(master):
    process = psutil.Process(master.pid)
    mapped = [each.rss for each in process.memory_maps() if each.path.endswith("/matrix.npy")]
    assert mapped and sum(mapped) < BYTES / 10
    return process.io_counters().read_chars / BYTES


def at_start(master):
    return psutil.Process(master.pid).io_counters().read_chars / BYTES


@pytest.mark.parametrize(
    ("problem", "matrix", "plan", "most"),
    [
        (Linear(GENERAL, "jacobi"), GENERAL, {"scheme": "polylin", "depth": 1}, 3),
        (Linear(GENERAL, "jacobi"), GENERAL, {"scheme": "polylin", "depth": 2}, 4),
        (Linear(GENERAL), GENERAL, {}, 3),
        (Linear(KERNEL), KERNEL, {"scheme": "auto"}, 4),
        (Linear(KERNEL, "low-rank"), KERNEL, {"scheme": "polylin"}, 4),
        (Iteration(A), np.eye(SIZE) - A, {"scheme": "polylin", "depth": 2}, 4),
        (Iteration(A), np.eye(SIZE) - A, {"scheme": "replicated", "depth": 1}, 3),
        (Iteration(A), np.eye(SIZE) - A, {"scheme": "baseline"}, 3),
    ],
    ids=["coded", "deep", "auto", "kernel", "low-rank", "hermitian", "replicated", "baseline"],
)
def test_preprocess_and_a_restart_read_the_matrix_a_few_times(stack, problem, matrix, plan, most):
    client, master, _ = stack.cluster(6, *FLAGS)
    before = at_start(master)
    system = client.preprocess(problem, **plan)
    assert true_residual(matrix, system.solve(Y).x, Y) <= 1e-8
    assert most - 0.1 < readings(master) - before < most + SLACK
    master.restart()
    assert true_residual(matrix, system.solve(Y).x, Y) <= 1e-8
    assert readings(master) - before < 1 + system.plan.depth + SLACK


def test_three_new_workers_share_a_reading_and_a_frozen_one_holds_nobody_up(stack):
    client, master, workers = stack.cluster(9, *FLAGS)
    system = client.preprocess(Iteration(A), scheme="polylin", depth=2, workers=6, iterations=4)
    before, (*lost, sleeper) = readings(master), holders(client, workers)[:4]
    with frozen(master.pid):
        for worker in lost:
            worker.kill()
    eventually(lambda: len(holders(client, workers)) == 6 and not about(client, lost[0]).shards)
    assert 0.9 < readings(master) - before < 1.5
    with frozen(sleeper.pid):
        system.update(Iteration(A / 2))
        expected = plain_steps(A / 2, 0 * Y, Y, [1] * 4)
        assert relative_error(system.solve(Y, iterations=4).x, expected) < 1e-10
    eventually(lambda: system.describe().filled_slots == 6)


def test_every_other_use_of_such_a_matrix(stack):
    client, _, _ = stack.cluster(3, *FLAGS)
    units = np.geomspace(1, 1e9, SIZE)
    matrix = GENERAL[:1800, :1800] * (1 + 0.5j) * units[:1800] * units[:1800, None] ** 0.2
    system, y = client.preprocess(Linear(matrix, "jacobi")), Y[:1800]
    for trans, own in (("N", matrix), ("H", matrix.T.conj())):
        result = system.solve(y, trans=trans, verify="exact", rtol=1e-6)
        assert true_residual(own, result.x, y) <= 1e-6
    system.replan(scheme="polylin", depth=3, stragglers=0)
    assert true_residual(matrix, system.solve(y).x, y) <= 1e-8
    flawed = GENERAL.copy()
    flawed[2400, 17] = np.inf
    with pytest.raises(polylin.InvalidInput, match=r"matrix\[2400, 17\] is inf"):
        client.preprocess(flawed)
    flawed[2400] = 0
    with pytest.raises(polylin.InvalidInput, match="zero in row 2400"):
        client.preprocess(Linear(flawed, "jacobi"))
