"""The client beside pandas, NetworkX, asyncio, process pools and notebooks."""

import asyncio
import concurrent.futures
import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import time

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import polylin
from polylin import Iteration, LeastSquares, Linear, PageRank, gallery
from polylin.launch import Launch
from tests.stack import clean_environment, eventually, metric

FRAME = pd.DataFrame(
    {
        "area": pd.array([50, 70, 65, 90, 120, 45], "Int64"),
        "garden": [True, False, True, False, True, False],
        "lift": pd.array([False, False, True, True, False, True], "boolean"),
        "floor": pd.Categorical([1, 3, 2, 2, 5, 1]),
    },
    index=list("uvwxyz"),
)
PRICES = pd.Series([101.0, 139, 142, 186, 250, 96], FRAME.index, dtype="Float64")


def test_a_frame_is_fitted_and_answered_by_column_name(cluster):
    design = np.c_[np.ones(6), FRAME.astype(float)]
    expected = np.linalg.lstsq(design, PRICES.astype(float))[0]
    with cluster.preprocess(LeastSquares(FRAME, intercept=True)) as system:
        for y in (PRICES, dict(PRICES[::-1]), PRICES.to_list()):
            found = system.solve(y).to_dict()
            assert list(found) == ["intercept", *FRAME] and [*found.values()] == pytest.approx(
                expected
            )
        assert system.solve(PRICES.to_frame().assign(twice=2 * PRICES)).to_dict()["area"] == (
            pytest.approx([expected[1], 2 * expected[1]])
        )
        with pytest.warns(UserWarning, match="another order"):
            system.solve(PRICES[::-1])
        with pytest.raises(polylin.InvalidInput, match="no entry for 'u'"):
            system.solve(dict(PRICES[1:]))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(town="Ely"), "column 'town' of the matrix must hold numbers"),
        (FRAME.assign(area=pd.array([1, None, 1, 1, 1, 1], "Int64")), "row 'v', column 'area'"),
    ],
)
def test_a_frame_that_is_not_all_numbers_is_refused_by_name(cluster, frame, message):
    with pytest.raises(polylin.InvalidInput, match=message):
        cluster.preprocess(LeastSquares(frame))


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph, nx.MultiDiGraph])
def test_a_graph_is_ranked_as_networkx_ranks_it(cluster, kind):
    graph = kind([(2, 0, {"weight": 3}), (0, "b"), ("b", 2), (2, 0), ((1, 1), "b"), (0, 0)])
    graph.add_node("alone")
    with cluster.preprocess(graph) as system:
        for wish in (None, {"b": 2, 0: 1}):
            expected = nx.pagerank(graph, personalization=wish, tol=1e-13, max_iter=1000)
            assert system.solve(wish).to_dict() == pytest.approx(expected, abs=1e-7)
        assert system.solve(pd.Series(wish)).to_dict() == pytest.approx(expected, abs=1e-7)
        assert system.solve(pd.Series(wish).to_frame()).x[:, 0] == pytest.approx(
            system.solve(wish).x
        )
        with pytest.raises(polylin.InvalidInput, match="entry for 'c', but the names are 2, 0"):
            system.solve({"c": 1})


def test_names_follow_their_nodes_through_other_orders_and_not_through_a_replace(cluster):
    edges = [(3, 0), (0, 1), (1, 2), (2, 0), (3, 1)]
    graph, shuffled = nx.DiGraph(edges), nx.DiGraph([*edges[::-1], (1, 3)])
    with cluster.preprocess(graph) as system:
        copy = pickle.loads(pickle.dumps(system))
        system.update(shuffled)
        expected = nx.pagerank(shuffled, personalization={3: 1}, tol=1e-13, max_iter=1000)
        assert copy.solve({3: 1}).to_dict() == pytest.approx(expected, abs=1e-7)
        with pytest.raises(polylin.InvalidInput, match="own nodes"):
            system.update(nx.path_graph("abcd"))
        with pytest.raises(polylin.InvalidInput, match="give a vector"):
            cluster.system(system.name).solve({3: 1})
        frame = nx.to_pandas_adjacency(shuffled)[[2, 3, 1, 0]]
        with cluster.preprocess(PageRank(frame), name=system.name, replace=True) as successor:
            assert successor.solve(pd.Series({3: 1})).to_dict() == pytest.approx(expected, abs=1e-7)
            with pytest.raises(polylin.UnknownSystem, match="replaced"):
                system.solve({3: 1})
            with pytest.raises(polylin.InvalidInput, match="replaced"):
                system.solve().to_dict()
            assert successor.solve(sparse.dok_array(np.ones((4, 1)))).converged


def test_axes_that_disagree_are_refused_or_warned_of(cluster):
    with pytest.raises(polylin.InvalidInput, match="name the same things"):
        cluster.preprocess(PageRank(pd.crosstab(pd.Series([*"abc"]), pd.Series([*"bcd"]))))
    a = pd.DataFrame([[0, 0.5], [0.1, 0]], ["a", "b"], ["a", "b"])
    with pytest.warns(UserWarning, match="Q has the matrix's index in another order"):
        cluster.plan(Iteration(a, pd.Series({"b": 10, "a": 1})))


def test_a_pending_future_does_not_keep_python_from_ending():
    program = """
import time, polylin
system = polylin.local(1).preprocess(polylin.Iteration([[0.5]]))
future = system.submit([1], iterations=10**12)
time.sleep(0.2)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_cluster_that_is_stopped_as_it_starts_leaves_nothing():
    for delay in np.arange(8) / 8:
        launch = Launch(2, "200MB")
        time.sleep(delay)
        launch.stop()
        assert launch._process.returncode in (0, -signal.SIGTERM)
        with pytest.raises(ProcessLookupError):
            os.killpg(launch._process.pid, 0)


def test_what_the_readers_return_goes_straight_in(cluster, tmp_path):
    (tmp_path / "edges.txt").write_text("ann bob\nbob cy\ncy ann\nann cy\n")
    (tmp_path / "table.csv").write_text("a,b,y\n1,0,2\n0,1,3\n1,1,5\n")
    graph = polylin.files.read_edges(tmp_path / "edges.txt")
    expected = nx.pagerank(nx.read_edgelist(tmp_path / "edges.txt", create_using=nx.DiGraph), 0.5)
    with cluster.preprocess(PageRank(graph, 0.5)) as system:
        assert system.solve().to_dict() == pytest.approx(expected, abs=1e-5)
    table, y = polylin.files.read_table(tmp_path / "table.csv").split("y")
    with cluster.preprocess(LeastSquares(table)) as system:
        assert system.solve(y).to_dict() == pytest.approx({"a": 2, "b": 3})


@pytest.mark.parametrize("trans", ["N", "T", "H"])
def test_the_operator_has_a_transpose_and_an_adjoint(cluster, trans):
    matrix, y = gallery.dense(20) + 1j * np.tri(20), np.arange(20) + 1j
    inverse = np.linalg.inv({"N": matrix, "T": matrix.T, "H": matrix.conj().T}[trans])
    with cluster.preprocess(matrix) as system:
        operator = system.as_linear_operator(rtol=1e-12, trans=trans)
        for ours, theirs in (
            (operator, inverse),
            (operator.T, inverse.T),
            (operator.H, inverse.conj().T),
        ):
            np.testing.assert_allclose(ours @ y, theirs @ y)


def test_futures_and_coroutines_solve_and_their_cancellation_stops_the_work(cluster):
    def running():
        return metric(cluster.metrics_address, "polylin_solves_running")

    async def scenario():
        results = await asyncio.gather(*(system.solve_async([k] * 3) for k in range(4)))
        assert [round(result.x[0]) for result in results] == [0, 2, 4, 6]
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(system.solve_async(y, iterations=10**9), 0.3)

    with cluster.preprocess(Iteration(np.eye(3) / 2), depth=1) as system:
        y, futures = np.ones(3), []
        for _ in range(100):
            futures.append(system.submit(y, rtol=1e-12))
            y += 1
        assert [future.result().x[0] for future in futures] == pytest.approx(range(2, 202, 2))
        assert isinstance(system.submit([1]).exception(), polylin.InvalidInput)
        endless = system.submit(y, iterations=10**9)
        eventually(running)
        assert endless.cancel() and concurrent.futures.wait([endless], 10).done
        eventually(lambda: not running())
        asyncio.run(scenario())
        eventually(lambda: not running())


def test_a_system_can_be_sent_to_a_process_pool_and_the_copies_hold_no_lease(cluster):
    context = multiprocessing.get_context("spawn")
    with cluster.preprocess(pd.DataFrame(2 * np.eye(2), columns=["p", "q"])) as system:
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            results = list(pool.map(system.solve, [[2, 4], [6, 8]]))
        copy = pickle.loads(pickle.dumps(system))
    assert [result.to_dict()["q"] for result in results] == pytest.approx([2, 4])
    with pytest.raises(polylin.UnknownSystem):
        copy.describe()


def test_connect_reads_the_environment(cluster, env, monkeypatch):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    with polylin.connect() as found:
        assert found.address == cluster.address


def test_clusters_comparisons_and_results_print_as_tables(cluster):
    frame = pd.DataFrame(gallery.dense(30), columns=[f"<b>{n}\x1b" for n in range(30)])
    with cluster.preprocess(frame) as system:
        result, comparison = system.solve(np.ones(30)), cluster.plan(system)
    for shown, word in ((cluster, "alive"), (comparison, "chosen"), (result, "converged")):
        assert word in str(shown) and word in shown._repr_html_()
        assert 3 < len(str(shown).splitlines()) < 35 and "\n" not in repr(shown)
    assert "\x1b" not in str(result) and "<b>" not in result._repr_html_()
    with polylin.connect(cluster.address, token=cluster.token) as closed:
        pass
    assert "closed" in str(closed)


def test_progress_is_drawn_or_told(stack, capfd):
    client, _, (worker,) = stack.cluster(1, misbehaving=True)
    stages = []

    def told(stage, share):
        stages.append(stage)
        if stage == "factoring":
            worker.behave("honest")

    worker.behave("deaf")
    system = client.preprocess(Linear(gallery.poisson(10), "direct"), progress=told)
    assert (stages[0], stages[-1]) == ("uploading", "factoring")
    system = client.preprocess(Iteration(np.eye(2) / 2), depth=1, progress=True)
    worker.behave("slow")
    system.solve([1, 1], iterations=4, progress=True)
    drawn = capfd.readouterr().err
    assert "uploading" in drawn and re.search(r"round \d, step \d", drawn) and "━" in drawn


def test_what_progress_raises_ends_the_preprocess(stack):
    client, _, (worker,) = stack.cluster(1, misbehaving=True)

    def impatient(stage, share):
        if stage == "factoring":
            raise KeyError("enough")

    worker.behave("deaf")
    with pytest.raises(KeyError, match="enough"):
        client.preprocess(Linear(gallery.poisson(10), "direct"), progress=impatient)
    assert client.systems() == []
    worker.behave("honest")


@pytest.mark.parametrize("form", [lambda graph: graph, nx.to_pandas_adjacency])
def test_a_wrong_weight_is_told_by_the_names_of_its_nodes(cluster, form):
    graph = nx.DiGraph([("a", "b"), ("b", "c", {"weight": -2}), ("c", "a")])
    with pytest.raises(polylin.InvalidInput, match="edge 'b' -> 'c' has a negative weight"):
        cluster.preprocess(PageRank(form(graph)))


def test_a_local_cluster_ends_with_the_last_reference_to_it_or_its_systems():
    program = """
import gc, psutil, polylin
gc.disable()
system = polylin.local(1).preprocess([[2.0]])
print(round(system.solve([6]).x[0]), len(psutil.Process().children(True)))
del system
print(len(psutil.Process().children()))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=clean_environment()
    )
    assert (done.stdout.split(), done.stderr) == (["3", "3", "0"], "")


def test_neither_pandas_nor_networkx_is_imported_unasked():
    program = "import sys, polylin.cluster; assert not {'pandas', 'networkx'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", program], check=True)
