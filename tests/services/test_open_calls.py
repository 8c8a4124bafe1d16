"""Solves that follow each other on one call."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import polylin
from polylin import gallery
from polylin_common.arrays import announce
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.reference import true_residual
from tests.stack import clean_environment, eventually

M, Y = gallery.poisson(5), np.ones(25)


def request(system, y, **fields):
    arrays = announce({"y": y[:, None]})
    return pb.SolveStreamRequest(system=system.name, arrays=arrays, data=y.tobytes(), **fields)


def test_one_call_answers_requests_until_one_does_not_keep_it_open(stack):
    client, master, _ = stack.cluster(1)
    system = client.preprocess(M)
    requests = [request(system, n * Y, single_reply=True, keep_open=n < 3) for n in (1, 2, 3, 4)]
    with grpc.insecure_channel(master.address) as channel:
        replies = list(SolverStub(channel).SolveStream(iter(requests)))
    assert [reply.kept_open for reply in replies] == [True, True, False]
    for n, reply in enumerate(replies, 1):
        assert true_residual(M, np.frombuffer(reply.data)[:25], n * Y) <= 1e-8


def test_each_thread_gets_its_own_answers_and_errors(stack):
    client, master, _ = stack.cluster(2)
    system = client.preprocess(M)

    def solves(seed):
        for y in np.random.default_rng(seed).standard_normal((30, 25)):
            assert true_residual(M, system.solve(y).x, y) <= 1e-8
            with pytest.raises(polylin.InvalidInput, match="25 rows"):
                system.solve(y[: seed + 1])

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(solves, range(8)))
    client.close()
    assert master.metric("polylin_solves_total", outcome="converged") == 240
    assert master.metric("polylin_solves_total", outcome="cancelled") == 0


def test_an_idle_call_ends_by_itself(stack):
    client, master, _ = stack.cluster(1)
    system = client.preprocess(M)
    system.solve(Y), system.solve(Y)
    (call,) = client._connection._route.open_calls._idle
    eventually(call.ended.is_set)
    assert true_residual(M, system.solve(Y).x, Y) <= 1e-8
    assert master.metric("polylin_solves_total") == 3


def test_a_longer_timeout_is_not_cut_short_by_an_earlier_solve(stack):
    client, _, _ = stack.cluster(1)
    system = client.preprocess(M)
    for timeout in (10, 10, 1000):
        system.solve(Y, timeout=timeout)
    first, *_, last = sorted(call.deadline for call in client._connection._route.open_calls._idle)
    assert last - first > 980


def test_a_pool_can_be_forked_right_after_a_solve(stack):
    _, master, _ = stack.cluster(1)
    program = """
import multiprocessing, sys, numpy as np, polylin
system = polylin.connect(sys.argv[1]).preprocess(2 * np.eye(3))
for _ in range(5):
    system.solve(np.ones(3)), system.solve(np.ones(3))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(system.solve, np.eye(3)).get(30)
    assert np.allclose([result.x for result in results], np.eye(3) / 2)
system.solve(np.ones(3))
"""
    command = [sys.executable, "-c", program, master.address]
    done = subprocess.run(command, env=clean_environment(), capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr
