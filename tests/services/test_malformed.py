"""Seeded, malformed messages. Each must get a proper status, and each service must live on."""

import contextlib

import grpc
import numpy as np
import pytest
import xxhash
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import polylin
from polylin import gallery
from polylin_common.arrays import announce
from polylin_common.matrices import to_arrays
from polylin_common.operators import Operator
from polylin_common.records import Plan
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Matrices, RightHandSide
from polylin_proto.v1 import solver_pb2, worker_pb2
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from polylin_proto.v1.worker_pb2_grpc import WorkerStub
from tests.reference import build_method, shard_arrays
from tests.stack import Stack

fuzz = settings(
    max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
IMPROPER = {grpc.StatusCode.UNKNOWN, grpc.StatusCode.INTERNAL, grpc.StatusCode.DEADLINE_EXCEEDED}
INTEGERS = [0, 1, 2, 3, 4, 7, 300, 2**31 - 1, 2**32 - 1, 2**47, 2**64 - 1]
FLOATS = [0.0, -1.0, 0.5, 1.0, 1e-320, 1e308, np.inf, np.nan]
WORDS = """x y b q x0 matrix matrix.data float64 complex128 int32 int64 ../up s polylin replicated
baseline iteration pagerank least-squares inverse gradient gauss-seidel stationary coded rows
direct multigrid factors piece reduce finish cycles t T H"""
MATRIX = gallery.poisson(2)


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("malformed"), fork=True) as stack:
        client, master, _ = stack.cluster(
            3, "--max-upload-bytes", "1MB", "--max-vector-bytes", "1MB"
        )
        (worker,) = stack.workers(1, "--memory", "10MB")
        client.preprocess(MATRIX, name="s")
        client.preprocess(MATRIX, name="untouched")
        channels = [stack.enter_context(grpc.insecure_channel(s.address)) for s in (master, worker)]
        yield client, *channels
        assert client.system("untouched").solve([2] * 4).x == pytest.approx(1)
        assert [service.process.poll() for service in stack.services] == [None] * 5


@contextlib.contextmanager
def a_proper_answer():
    try:
        yield
    except grpc.RpcError as error:
        assert error.code() not in IMPROPER, error.details()
        assert error.code() != grpc.StatusCode.UNAVAILABLE or "workers" in error.details()


def spoil(data, message):
    """Give one field, at any depth, a value that a careless peer might."""
    field = data.draw(st.sampled_from(list(message.DESCRIPTOR.fields)))
    current = getattr(message, field.name)
    if field.message_type:
        if field.is_repeated:
            current = data.draw(st.sampled_from(list(current))) if current else current.add()
        return spoil(data, current)
    values = {
        field.TYPE_DOUBLE: st.sampled_from(FLOATS),
        field.TYPE_STRING: st.sampled_from(WORDS.split())
        | st.text(max_size=5)
        | st.just("é" * 9000),
        field.TYPE_BYTES: st.binary(max_size=40),
        field.TYPE_BOOL: st.booleans(),
        field.TYPE_UINT32: st.sampled_from(INTEGERS[:-2]),
    }.get(field.type, st.sampled_from(INTEGERS))
    if field.name in ("timeout", "iterations"):
        # Large values of these are valid, and would only make the test long.
        values = st.sampled_from(
            [0, 1] if field.name == "iterations" else [0, -1, 1, np.nan, np.inf]
        )
    if field.is_repeated:
        current[:] = data.draw(st.lists(values, max_size=4))
    else:
        setattr(message, field.name, data.draw(values))
    return None


def spoiled(data, message):
    for _ in range(data.draw(st.integers(0, 2))):
        spoil(data, message)
    return message


def spoiled_arrays(data, arrays):
    """The fields that carry the arrays, perhaps with one entry changed."""
    arrays = {name: array.copy() for name, array in arrays.items()}
    if data.draw(st.booleans()):
        array = arrays[data.draw(st.sampled_from(sorted(arrays)))].reshape(-1)
        values = [-1, *INTEGERS[:8]] if array.dtype.kind == "i" else FLOATS
        array[data.draw(st.integers(0, len(array) - 1))] = data.draw(st.sampled_from(values))
    return {"arrays": announce(arrays), "data": b"".join(a.tobytes() for a in arrays.values())}


@fuzz
@given(st.data())
def test_preprocess(services, data):
    client, channel, _ = services
    form = data.draw(st.sampled_from([MATRIX, MATRIX.toarray(), None]))
    inline = {
        "rows": 2,
        "columns": 2,
        "values": [2, 3],
        "row_indices": [0, 1],
        "column_indices": [0, 1],
    }
    fields = (
        {"matrix": inline} if form is None else spoiled_arrays(data, to_arrays({"matrix": form}))
    )
    kind = data.draw(st.sampled_from(["linear", "iteration", "least-squares", "pagerank"]))
    request = spoiled(data, solver_pb2.PreprocessRequest(problem={"kind": kind}, **fields))
    with a_proper_answer():
        if name := SolverStub(channel).Preprocess(iter([request]), timeout=60).system.name:
            system = client.system(name)
            with contextlib.suppress(polylin.NotConverged):
                assert system.solve(np.ones(system.info.rows), max_iterations=50).residual <= 1e-8
            if name != "s":
                system.drop()


@fuzz
@given(st.data())
def test_the_other_calls_of_the_master(services, data):
    stub, vectors = SolverStub(services[1]), {"y": np.ones((4, 2)), "x0": np.ones((4, 2))}
    method = data.draw(
        st.sampled_from(["Solve", "SolveStream", "PredictIterations", "ComparePlans", "Replan"])
    )
    streams = method in ("SolveStream", "PredictIterations")
    fields = spoiled_arrays(data, vectors) if streams else {}
    fields |= {
        "Solve": {"y": [1] * 4},
        "PredictIterations": {"error": 1e-6},
        "ComparePlans": {"size": 100, "cluster": {"workers": 9}, "system": ""},
    }.get(method, {})
    request = spoiled(data, getattr(solver_pb2, f"{method}Request")(**{"system": "s"} | fields))
    with a_proper_answer():
        response = getattr(stub, method)(iter([request]) if streams else request, timeout=60)
        if method == "SolveStream":
            assert list(response)[-1].report.outcome


@fuzz
@given(st.data())
def test_shards_and_rounds(services, data):
    stub = WorkerStub(services[2])
    plan, a = data.draw(
        st.sampled_from(
            [
                (Plan("polylin", 3, 6, 5, (2, 2)), np.eye(4)),
                (Plan("baseline", 1, 2, 2, parts=2), np.eye(4)),
                (Plan("replicated", 2, 2, 2, parts=2), sparse.csr_array(MATRIX)),
            ]
        )
    )
    scheme = SCHEMES[plan.scheme](plan, Matrices(Operator(a)))
    kernel, arrays = shard_arrays(scheme, 1)
    fields = spoiled_arrays(data, arrays)
    checksum = xxhash.xxh3_64_intdigest(fields["data"])
    shard = worker_pb2.LoadShardRequest(shard="s", kernel=kernel, checksum=checksum, **fields)
    with a_proper_answer():
        stub.LoadShard(
            iter([spoiled(data, shard) if data.draw(st.booleans()) else shard]), timeout=60
        )
    x = scheme.x_for(1, np.ones((4, 1)), plan.depth)
    task = {"shard": "s", "weights": [1] * plan.depth, "arrays": announce({"x": x})}
    requests = [
        spoiled(data, worker_pb2.RoundsRequest(round=1, task=each, data=x.tobytes()))
        for each in (task, data.draw(st.sampled_from([task, None])))
    ]
    with a_proper_answer():
        assert len(list(stub.Rounds(iter(requests), timeout=60))) <= 2


@settings(fuzz, max_examples=100)
@given(st.data())
def test_shards_that_workers_solve_with_and_their_rounds(services, data):
    stub, y = WorkerStub(services[2]), np.ones((16, 1))
    operation = data.draw(st.sampled_from(["piece", "reduce", "finish", "cycles"]))
    name, parts = ("multigrid", 1) if operation == "cycles" else ("direct", 2)
    method = build_method(gallery.poisson(4), method=name)
    plan = Plan("baseline", 1, parts, parts, parts=parts)
    scheme = method.scheme(plan, method.arrange(plan, None))
    kernel, arrays = shard_arrays(scheme, 0)
    fields = spoiled_arrays(data, arrays)
    checksum = xxhash.xxh3_64_intdigest(fields["data"])
    shard = worker_pb2.LoadShardRequest(shard="s", kernel=kernel, checksum=checksum, **fields)
    with a_proper_answer():
        stub.LoadShard(iter([shard]), timeout=60)
    b = scheme.source_for(0, RightHandSide("b", y))
    task = {"shard": "s", "operation": operation, "arrays": announce({"b": b}), "use_source": True}
    task["weights"] = [5, 0.1] if operation == "cycles" else []
    request = spoiled(data, worker_pb2.RoundsRequest(round=1, task=task, data=b.tobytes()))
    with a_proper_answer():
        assert len(list(stub.Rounds(iter([request]), timeout=60))) <= 1


@fuzz
@given(st.data())
def test_bytes_that_are_not_a_message_and_empty_streams(services, data):
    channel, module = data.draw(
        st.sampled_from([(services[1], solver_pb2), (services[2], worker_pb2)])
    )
    (service,) = module.DESCRIPTOR.services_by_name.values()
    method = data.draw(st.sampled_from([m.name for m in service.methods]))
    messages = data.draw(st.lists(st.binary(max_size=30), max_size=2))
    # gRPC itself leaves a unary call that brings no message waiting for its deadline.
    with contextlib.suppress(grpc.RpcError):
        list(channel.stream_stream(f"/{service.full_name}/{method}")(iter(messages), timeout=0.1))
    assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=20) == b"\x08\x01"


@pytest.mark.parametrize(
    "second", [{"matrix": {"rows": 1, "columns": 1, "values": [3]}}, {"data": b"1"}]
)
def test_nothing_may_follow_a_matrix_that_was_given_as_numbers(services, second):
    client, channel, _ = services
    first = {"name": "twice", "matrix": {"rows": 1, "columns": 1, "values": [2]}}
    messages = [solver_pb2.PreprocessRequest(**fields) for fields in (first, second)]
    with pytest.raises(grpc.RpcError, match="as numbers") as refusal:
        SolverStub(channel).Preprocess(iter(messages))
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert "twice" not in [info.name for info in client.systems()]
