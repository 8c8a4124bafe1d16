"""`polylin.compat` beside SciPy and NetworkX, and under those libraries' own tests."""

import copy
import gc
import importlib.util
import os
import pickle
import re
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

from polylin import compat, gallery
from polylin.compat import kept
from tests.stack import clean_environment, eventually, metric

A = sparse.csc_array(gallery.convection(4))
B = np.cos(np.arange(48.0)).reshape(16, 3)
ROOT = Path(__file__).parents[2]
# docs/compat.md names these too.
LOOK_INSIDE_SUPERLU = {"test_splu_perm", "test_natural_permc", "test_lu_refcount", "test_lu_attr"}


@pytest.fixture(autouse=True)
def on_the_shared_cluster(env, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    yield
    kept.kept_systems().close()


def outcome(call, module):
    """Return what a call gives, or the type of its error; and the types of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            value = call(module)
        except Exception as error:
            value = type(error)
    assert all(each.filename == __file__ for each in caught if module is compat)
    return value, {each.category for each in caught}


def tweaked(values, index, entry):
    values = values.copy()
    values[index] = entry
    return values


CALLS = {
    "a column": lambda m: m.spsolve(A, B[:, :1]),
    "a list": lambda m: m.spsolve(A.tocsr(), [1] * 16, "NATURAL", False),
    "a matrix class": lambda m: m.spsolve(sparse.csr_matrix(A), sparse.csc_matrix(B)),
    "other formats": lambda m: m.spsolve(A.tocoo(), sparse.csr_array(B)),
    "a sparse column": lambda m: m.spsolve(A, sparse.csc_array(B[:, :1])),
    "dense": lambda m: m.spsolve(A.toarray(), B),
    "single": lambda m: m.spsolve(A.astype("f"), B.astype("f")),
    "small integers": lambda m: m.spsolve(gallery.poisson(4).astype("i2"), np.ones(16, "i1")),
    "integers": lambda m: m.splu(sparse.csc_array(gallery.poisson(4), dtype=int)).solve(B),
    "complex b": lambda m: m.spsolve(A.astype("f"), (1j * B).astype("F")),
    "no unknowns": lambda m: m.spsolve(sparse.csc_array((0, 0)), np.zeros(0)),
    "no unknowns, factored": lambda m: m.splu(sparse.csc_array((0, 0))).solve(np.zeros(0)),
    "no columns": lambda m: m.spsolve(A, B[:, :0]),
    "many columns": lambda m: m.splu(A).solve(np.tile(B, 1500)),
    "a zero b": lambda m: m.spsolve(A, 0 * B),
    "NaN in b": lambda m: m.splu(A).solve(tweaked(B, (slice(None), 1), np.nan)),
    "NaN in A": lambda m: m.spsolve(np.nan * A, B),
    "dependent rows": lambda m: m.spsolve(sparse.csc_array(np.ones((2, 2))), [1, 1]),
    "dependent rows, factored": lambda m: m.splu(sparse.csc_array(np.ones((2, 2)))),
    "dependent rows, sparse b": lambda m: m.spsolve(0 * A, sparse.csc_array(B)),
    "wide": lambda m: m.factorized(A[:4]),
    "short b": lambda m: m.spsolve(A, B[1:]),
    "deep b": lambda m: m.spsolve(A, B[:, :, None]),
    "transposed": lambda m: m.splu((1 + 2j) * A).solve(B, "T"),
    "adjoint": lambda m: m.splu((1 + 2j) * A).solve(B[:, 0], trans="H"),
    "bad trans": lambda m: m.splu(A).solve(B, "X"),
    "double into single": lambda m: m.splu(A.astype("f")).solve(B),
    "a list, factored": lambda m: m.splu(A).solve([1.0] * 16),
    "tuning": lambda m: m.splu(A, "COLAMD", 0.1, 1, 4, {"SymmetricMode": True}).solve(B),
    "shape": lambda m: np.array(m.splu(A).shape),
    "duplicates": lambda m: m.spsolve(sparse.csr_array(([1.0, 2], [0, 0], [0, 2])), [6.0]),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_same_values_types_warnings_and_errors_as_scipy(call):
    (ours, warned), (theirs, expected) = outcome(call, compat), outcome(call, linalg)
    assert type(ours) is type(theirs) and warned == expected
    if isinstance(theirs, type):
        assert ours is theirs
    else:
        ours, theirs = (
            each.toarray() if sparse.issparse(each) else each for each in (ours, theirs)
        )
        digits = 1e-5 if theirs.dtype.char in "fF" else 1e-13
        np.testing.assert_allclose(ours, theirs, rtol=digits, atol=digits, strict=True)


def test_an_ill_conditioned_matrix_is_solved_as_well_as_by_scipy():
    size = np.arange(11)
    hilbert, b = sparse.csc_array(1 / (1 + size + size[:, None])), np.cos(size)
    with warnings.catch_warnings(action="ignore"):
        x = compat.spsolve(hilbert, b)
    assert abs(hilbert @ x - b).max() <= 1e-14 * abs(x).max()


def test_what_cannot_be_offered_says_so():
    with pytest.raises(AttributeError, match=r"cannot offer \.L"):
        _ = compat.splu(A).L


def test_factors_keep_their_values_while_idle_systems_are_reused_and_then_dropped(cluster):
    def uploads():
        return metric(cluster.metrics_address, "polylin_preprocess_duration_seconds_count")

    def new_systems():
        return {info.id for info in cluster.systems()} - others

    others, before, changing = {info.id for info in cluster.systems()}, uploads(), A.copy()
    held = compat.splu(changing)
    changing.data *= 2
    for scale in (2, 2, 3, 1):
        assert A @ compat.spsolve(scale * A, scale * B) == pytest.approx(B)
    assert A @ held.solve(B) == pytest.approx(B)
    assert (uploads() - before, len(new_systems())) == (3, 2)
    for size in range(1, 8):
        compat.spsolve(sparse.eye_array(size, format="csc"), np.ones(size))
    assert len(new_systems()) == 2 + kept.MOST_IDLE
    for info in cluster.systems():
        if info.id not in others:
            cluster.drop(info.name)
    assert A @ held.solve(B) == pytest.approx(B)
    del held
    gc.collect()
    kept.kept_systems().close()
    assert not new_systems()


def test_a_copy_keeps_its_own_matrix():
    copies = [copy.deepcopy(compat.factorized(A)), pickle.loads(pickle.dumps(compat.splu(A))).solve]
    gc.collect()
    compat.spsolve(10 * A, B)
    assert all(A @ solve(B) == pytest.approx(B) for solve in copies)


def test_a_local_cluster_that_has_died_is_replaced(monkeypatch):
    monkeypatch.delenv("POLYLIN_MASTER")
    first, second = compat.splu(A), compat.splu(2 * A)
    os.kill(kept.kept_systems()._cluster.master_pid, signal.SIGKILL)
    assert first.solve(B) == pytest.approx(2 * second.solve(B))


def test_a_singular_step_in_a_loop_spoils_no_other():
    for last in (2.0, 0.0, 2.0, 4.0):
        matrix = sparse.csr_array(([1.0, last], [0, 1], [0, 1, 2]))
        with warnings.catch_warnings(action="ignore"):
            x = compat.spsolve(matrix, np.ones(2))
        np.testing.assert_allclose(x, [1, 1 / last] if last else [np.nan] * 2)


def test_threads_with_one_pattern_each_get_their_own_values():
    def solves(scale):
        return scale * A @ compat.spsolve(scale * A, B) == pytest.approx(B)

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(solves, [1, 2, 3, 4, 5] * 4))


def test_pagerank_takes_other_weights_and_ignores_keys_that_are_no_nodes():
    graph = nx.gnm_random_graph(30, 40, 0, directed=True)
    nx.set_edge_attributes(graph, {edge: 1 + sum(edge) % 3 for edge in graph.edges}, "cost")
    for weight in ("cost", None):
        options = {"weight": weight, "tol": 1e-12, "max_iter": 500, "nstart": {1: 1}}
        options |= {"dangling": {2: 1, "other": 5}, "personalization": {3: 1, 4: 2, "other": 1}}
        assert compat.pagerank(graph, **options) == pytest.approx(
            nx.pagerank(graph, **options), abs=1e-9
        )
    with pytest.raises(nx.PowerIterationFailedConvergence):
        compat.pagerank(graph, max_iter=1, tol=1e-12)


PROGRAM = """
import multiprocessing, os, numpy as np, scipy.sparse as sp
from polylin.compat import splu, spsolve

def solve(scale):
    return float(spsolve(scale * sp.eye_array(3, format="csc"), np.ones(3))[0])

held = splu(sp.eye_array(3, format="csc"))
assert solve(2) == 0.5
if "POLYLIN_MASTER" not in os.environ:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(solve, [4]) == [0.25]
assert solve(2) == 0.5 and held.solve(np.ones(3))[0] == 1
"""


@pytest.mark.parametrize("own_cluster", [True, False])
def test_a_program_ends_quietly_and_leaves_nothing(cluster, env, own_cluster):
    before, environment = cluster.systems(), clean_environment(**{} if own_cluster else env)
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    eventually(lambda: len(cluster.systems()) == len(before), 2)


def test_the_libraries_own_tests_pass_but_for_those_that_look_inside_superlu(env, tmp_path):
    def file_of(package, path):
        return Path(importlib.util.find_spec(package).origin).parent / path

    linsolve = file_of("scipy", "sparse/linalg/_dsolve/tests/test_linsolve.py")
    tests = [f"{linsolve}::Test{name}" for name in ("Factorized", "Linsolve", "Splu")]
    tests.append(file_of("networkx", "algorithms/link_analysis/tests/test_pagerank.py"))
    command = [sys.executable, "-m", "pytest", "-p", "tests.switch_to_compat", "--noconftest"]
    command += ["-c", os.devnull, "-p", "no:cacheprovider", "-rA", "-m", "not slow", *tests]
    environment = clean_environment(**env)
    output = subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True
    ).stdout
    failed = set(re.findall(r"(?m)^(?:FAILED|ERROR) \S*::(\w+)", output))
    assert failed == LOOK_INSIDE_SUPERLU, output[-6000:]
    assert len(re.findall(r"(?m)^PASSED", output)) > 50
    assert all(name in (ROOT / "docs/compat.md").read_text() for name in failed)
