import ast
import dataclasses
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from google.protobuf.message import DecodeError

from polylin_common import machine, records
from polylin_common.arrays import CHUNK_BYTES, ArraySpec, Assembler, chunks
from polylin_common.errors import InvalidInput
from polylin_common.frames import frame, reader
from polylin_common.operators import product
from polylin_common.wire import from_message, to_message
from polylin_proto.v1 import solver_pb2 as pb

ROOT = Path(__file__).parents[2]
PLAN = records.Plan("polylin", 3, 8, 7, (2, 3), 0, 10, 80)
MODEL = records.CostModel(8, 1 << 40, 0.0, 1e-9, 1e9, 2, 1e-4)


@pytest.mark.parametrize(
    "record",
    [
        records.PlanOptions(),
        records.PlanOptions("polylin", 3, 0, (2, 3), None, 8, 24, 1 << 40),
        records.ProblemOptions("pagerank", damping=0.0),
        records.SolveOptions(rtol=0.0, iterations=0, trace=True),
        records.Progress(1, 2, None, "why"),
        records.Report("diverged", "advice", (1.0, 2.0), 3, 4, 0.5, "cg"),
        records.SystemInfo("é", "ready", plan=PLAN, redundancy=-2),
        records.WorkerInfo("a:1", "slow", "", ("s/1",), 1, 2, 0.1),
        records.Comparison((records.Candidate(PLAN, 1, 2, 0.1, 0.2, False),), "because", MODEL),
    ],
)
def test_records_survive_the_wire(record):
    message_type = getattr(pb, type(record).__name__)
    assert set(message_type.DESCRIPTOR.fields_by_name) == set(dataclasses.asdict(record))
    message = message_type.FromString(to_message(message_type, record).SerializeToString())
    assert from_message(type(record), message) == record


def test_a_value_that_the_wire_cannot_carry_is_named():
    with pytest.raises(InvalidInput, match="depth cannot be -1"):
        to_message(pb.PlanOptions, records.PlanOptions(depth=-1))


@pytest.mark.parametrize("size", [0, 127, 128, CHUNK_BYTES])
def test_a_hand_made_data_message_is_what_protobuf_reads(size):
    data = np.random.default_rng(size).bytes(size)
    pieces = [memoryview(data[:5]), memoryview(data[5:])]
    expected = pb.PreprocessRequest(name="m", data=data)
    by_hand = frame(pb.PreprocessRequest(name="m"), pieces)
    assert pb.PreprocessRequest.FromString(by_hand) == expected
    for raw in (by_hand, expected.SerializeToString()):
        message, found = reader(pb.PreprocessRequest)(raw)
        assert (message.name, found) == ("m", data)
    with pytest.raises(DecodeError):
        reader(pb.PreprocessRequest)(frame(pb.PreprocessRequest(), pieces)[:-1])


def test_arrays_survive_chunking():
    random = np.random.default_rng(0)
    arrays = {
        "small": np.arange(3, dtype=np.int32),
        "empty": np.zeros((0, 4)),
        "large": (1j * random.random((500, 400))).T,
    }
    assembler = Assembler([ArraySpec.of(name, array) for name, array in arrays.items()])
    for chunk in chunks(arrays.values()):
        assert not assembler.complete
        assert len(chunk) <= CHUNK_BYTES
        assembler.feed(chunk)
    np.testing.assert_equal(assembler.arrays(), arrays)
    with pytest.raises(InvalidInput, match="more data"):
        assembler.feed(b"x")


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/pod/box", "pod/memory.max"), ("4:memory:/elsewhere", "memory/memory.limit_in_bytes")],
)
def test_the_memory_limit_follows_the_cgroup(tmp_path, line, file):
    for path, text in {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "123456"}.items():
        (tmp_path / path).parent.mkdir(parents=True)
        (tmp_path / path).write_text(text + "\n")
    assert machine.memory_limit(tmp_path) == 123456


@pytest.mark.parametrize(
    ("most", "high", "limit"), [(9000, 5000, 5000), (5000, 9000, 5000), (9000, "max", 9000)]
)
def test_the_lower_of_the_two_memory_limits_counts(tmp_path, most, high, limit):
    files = {"sys/fs/cgroup/pod/box/memory.max": most, "sys/fs/cgroup/pod/memory.high": high}
    for path, text in (files | {"proc/self/cgroup": "0::/pod/box"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert machine.memory_limit(tmp_path) == limit


@pytest.mark.parametrize(
    ("line", "files", "quota"),
    [
        ("0::/pod/box", {"pod/cpu.max": "15000 100000", "pod/box/cpu.max": "max 100000"}, 0.15),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "250", "cpu/cpu.cfs_period_us": "100"}, 2.5),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_the_cpu_quota_follows_the_cgroup(tmp_path, line, files, quota):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for path, text in (files | {"proc/self/cgroup": line}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert machine.cpu_quota(tmp_path) == quota


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 32, 33])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_product_by_panels_is_the_product(columns, dtype):
    random = np.random.default_rng(0)
    matrix, x = random.standard_normal((1031, 900)).astype(dtype), random.random((900, columns))
    np.testing.assert_allclose(product(matrix, x), np.dot(matrix, x), atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["polylin", "polylin_common.units", "polylin_common.rpc", "polylin_common.schemes.basis"],
)
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > failed == 0


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("common", "polylin|polylin_master|polylin_worker"),
        ("master", "polylin|polylin_worker"),
        ("worker", "polylin|polylin_master"),
        ("client", "polylin_master|polylin_worker"),
    ],
)
def test_imports_point_one_way(folder, forbidden):
    pattern = re.compile(rf"^\s*(from|import) ({forbidden})\b", re.MULTILINE)
    offenders = {
        path.name for path in (ROOT / folder).rglob("*.py") if pattern.search(path.read_text())
    }
    assert offenders == ({"services.py"} if folder == "client" else set())


@pytest.mark.parametrize("depth", [2, None], ids=["packages", "modules"])
def test_no_imports_form_a_cycle(depth):
    """Even those inside functions, or only for the type checker."""
    paths = {
        ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for folder in ("common", "master", "worker")
        for path in (ROOT / folder).rglob("*.py")
    }
    imports = nx.DiGraph()
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                ends = [name, inner if inner in paths else node.module]
                source, target = (".".join(end.split(".")[:depth]) for end in ends)
                imports.add_edges_from([(source, target)] if source != target else [])
    assert len(imports) > 40 and next(nx.simple_cycles(imports), None) is None


@pytest.mark.parametrize(
    ("module", "heavy"), [("polylin.cli", "numpy grpc scipy"), ("polylin_worker.server", "scipy")]
)
def test_help_and_workers_start_without_heavy_imports(module, heavy):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert module in loaded.split()
    assert not set(heavy.split()) & set(loaded.split())
