from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import polylin
from polylin import gallery
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.stack import eventually


def test_each_limit_refuses_and_names_its_flag(stack):
    flags = "--max-upload-bytes 1MB --max-vector-bytes 4kB --max-rhs 3 --max-depth 4 --memory 100kB"
    master = stack.master(
        stack.workers(2, "--memory", "400kB"), *flags.split(), env={"POLYLIN_MAX_SYSTEMS": "2"}
    )
    client = stack.connect(master)
    system = client.preprocess(np.eye(200))
    for flag, attempt in {
        "--max-upload-bytes": lambda: client.preprocess(np.eye(400)),
        "--max-depth": lambda: client.preprocess(np.eye(2), depth=5),
        "--memory": lambda: client.preprocess(polylin.Linear(np.eye(100), "inverse")),
        "--max-rhs": lambda: system.solve(np.ones((200, 4))),
        "--max-vector-bytes": lambda: system.solve(np.ones((200, 3))),
    }.items():
        with pytest.raises(polylin.LimitExceeded, match=flag):
            attempt()
    with pytest.raises(polylin.PlanRefused, match=r"needs 320 kB .* room for 80 kB"):
        client.preprocess(np.eye(200))
    client.preprocess(np.eye(2))
    with pytest.raises(polylin.LimitExceeded, match="--max-systems"):
        client.preprocess(np.eye(2))


def test_past_the_queue_the_answer_is_resource_exhausted_and_the_client_waits(stack):
    client, master, (worker,) = stack.cluster(
        1, "--max-solves", 1, "--max-queue", 1, misbehaving=True
    )
    system = client.preprocess(gallery.dense(5), name="s")
    worker.behave("busy")
    with ThreadPoolExecutor() as threads, grpc.insecure_channel(master.address) as channel:
        solves = [threads.submit(system.solve, np.ones(5)) for _ in range(3)]
        eventually(lambda: master.metric("polylin_solves_total", outcome="overloaded"))
        with pytest.raises(grpc.RpcError) as caught:
            SolverStub(channel).Solve(pb.SolveRequest(system="s", y=[1] * 5))
        assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        worker.behave("honest")
        assert all(solve.result().converged for solve in solves)
