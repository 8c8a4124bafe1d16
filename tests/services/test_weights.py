"""`weights` and `dangling` through Python, gRPC and the command line, and with other features."""

import json

import grpc
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import polylin
from polylin import LeastSquares, PageRank
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from tests.stack import run_cli

TABLE = np.c_[np.arange(8.0), np.arange(8.0) ** 2 % 5]
Y, WEIGHTS = np.cos(np.arange(8.0)), np.array([1, 0, 2, 5, 0.5, 1, 3, 0])
GRAPH = nx.DiGraph([("oak", "elm"), ("elm", "ash"), ("oak", "fir"), ("fir", "oak"), ("yew", "oak")])


def fitted(table, weights):
    roots = np.sqrt(weights)
    return np.linalg.lstsq(roots[:, None] * np.c_[np.ones(8), table], roots * Y)[0]


def ranks(graph=GRAPH, **options):
    return pytest.approx(nx.pagerank(graph, tol=1e-13, max_iter=1000, **options), abs=1e-7)


def test_weights_outlast_updates_new_plans_and_restarts(stack):
    client, master, _ = stack.cluster(2)
    systems = [
        client.preprocess(LeastSquares(form(TABLE), 0, True, method, pd.Series(WEIGHTS)))
        for method, form in (
            ("auto", np.array),
            ("direct", sparse.csr_array),
            ("gradient", np.array),
        )
    ]
    ranking = client.preprocess(PageRank(GRAPH, dangling={"yew": 1}))
    for system in systems:
        system.update(sparse.csr_array(TABLE + 1))
        system.replan()
    ranking.update(nx.DiGraph(list(GRAPH.edges)[::-1]))
    master.restart()
    assert ranking.solve().to_dict() == ranks(dangling={"yew": 1})
    for system in systems:
        assert system.solve(Y).x == pytest.approx(fitted(TABLE + 1, WEIGHTS))
        system.update(LeastSquares(TABLE, intercept=True, weights=WEIGHTS[::-1]))
        x = system.solve(1j * Y, x0=np.ones(3)).x
        assert x == pytest.approx(1j * fitted(TABLE, WEIGHTS[::-1]))


@pytest.mark.parametrize("method", ["sweeps", "power"])
def test_dangling_goes_by_name_or_in_the_order_of_its_own_graph(cluster, method):
    expected = ranks(dangling={"yew": 1, "elm": 3}, personalization={"fir": 1})
    with cluster.preprocess(PageRank(GRAPH, method=method)) as system:
        other = nx.DiGraph(list(GRAPH.edges)[::-1])
        for dangling in (
            pd.Series({"yew": 1, "elm": 3}),
            [{"yew": 1, "elm": 3}.get(node, 0) for node in other],
        ):
            system.update(PageRank(other, dangling=dangling))
            assert system.solve({"fir": 1}).to_dict() == expected
            assert system.solve({"fir": 1}, x0={"ash": 1}).to_dict() == expected


def test_an_update_with_other_rows_needs_weights_of_its_own(cluster):
    frame = pd.DataFrame(TABLE)
    with cluster.preprocess(LeastSquares(frame, intercept=True, weights=WEIGHTS)) as system:
        system.update(frame)
        with pytest.raises(polylin.InvalidInput, match="weights of its own"):
            system.update(frame[::-1])
        system.update(LeastSquares(frame[::-1], intercept=True, weights=WEIGHTS[::-1]))
        assert system.solve(Y[::-1]).x == pytest.approx(fitted(TABLE, WEIGHTS))


def test_plain_steps_with_dangling_reach_the_predicted_error(cluster):
    with cluster.preprocess(PageRank(GRAPH, dangling={"yew": 1}), scheme="polylin") as system:
        steps = system.predict_iterations(error=1e-8).iterations
        assert system.solve(iterations=steps).to_dict() == ranks(dangling={"yew": 1})


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (LeastSquares(TABLE, weights=-WEIGHTS), "negative, and entry 3 "),
        (LeastSquares(TABLE, weights=0 * WEIGHTS), "a positive entry"),
        (LeastSquares(TABLE, weights=WEIGHTS[1:]), "8 entries, one for each row, not 7"),
        (LeastSquares(TABLE, weights=TABLE), "not the shape"),
        (LeastSquares(TABLE, weights=1j * WEIGHTS), "must be real"),
        (LeastSquares(TABLE, weights=np.nan * WEIGHTS), r"weights\[0\] is nan"),
        (LeastSquares(TABLE, weights=np.full(8, 1e308)), "overflow"),
        (PageRank(GRAPH, dangling={"pine": 1}), "dangling has an entry for 'pine'"),
        (PageRank(GRAPH, dangling={"oak": -1}), "dangling must not be negative"),
        (PageRank(GRAPH, dangling=[1, 2]), "dangling must have 5 entries"),
    ],
)
def test_bad_weights_are_refused(cluster, problem, cause):
    with pytest.raises(polylin.InvalidInput, match=cause):
        cluster.preprocess(problem)


def test_as_plain_numbers_over_grpc(stack):
    _, master, _ = stack.cluster(1)
    stub = SolverStub(stack.enter_context(grpc.insecure_channel(master.address)))

    def register(name, matrix, problem, **more):
        numbers = {"rows": len(matrix), "columns": matrix.shape[1], "values": matrix.ravel()}
        request = pb.PreprocessRequest(name=name, matrix=numbers, problem=problem, **more)
        stub.Preprocess(iter([request]))

    register("fit", TABLE, {"kind": "least-squares", "intercept": True}, weights=WEIGHTS)
    assert stub.Solve(pb.SolveRequest(system="fit", y=Y)).x == pytest.approx(fitted(TABLE, WEIGHTS))
    register("graph", nx.to_numpy_array(GRAPH), {"kind": "pagerank"}, dangling=[0, 0, 0, 0, 1])
    x = stub.Solve(pb.SolveRequest(system="graph")).x
    assert dict(zip(GRAPH, x, strict=True)) == ranks(dangling={"yew": 1})
    with pytest.raises(grpc.RpcError, match="only the kind 'least-squares' takes weights"):
        register("linear", np.eye(2), {}, weights=[1, 1])


def test_on_the_command_line(env, tmp_path):
    def run(*arguments):
        done = run_cli(*arguments, "--json", env=env, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    frame = pd.DataFrame({"y": Y, "a": TABLE[:, 0], "w": WEIGHTS, "b": TABLE[:, 1]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    found = run("lstsq", "t.csv", "--target", "y", "--weights", "3", "--intercept")
    assert found["names"] == ["intercept", "a", "b"]
    assert found["x"] == pytest.approx(fitted(TABLE, WEIGHTS))
    nx.write_edgelist(GRAPH, tmp_path / "g.txt", data=False)
    top = run("pagerank", "g.txt", "--dangling", "yew")["top"]
    assert {each["node"]: each["rank"] for each in top} == ranks(dangling={"yew": 1})


def test_a_stored_fit_takes_no_wrong_names_from_a_file(cluster, env, tmp_path):
    def lstsq(file, *flags):
        arguments = ["lstsq", file, "--target=y", "--system=named-fit", *flags]
        return run_cli(*arguments, env=env, cwd=tmp_path)

    frame = pd.DataFrame({"y": Y, "a": TABLE[:, 0], "w": WEIGHTS, "b": TABLE[:, 1]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.iloc[:, ::-1].to_csv(tmp_path / "reversed.csv", index=False)
    cluster.preprocess(LeastSquares(TABLE[:, :2], 0.5, True, weights=WEIGHTS), name="named-fit")
    flags = ["--intercept", "--weights=w"]
    for given, cause in [
        ([], "pass --intercept"),
        (flags[:1], "has 3 coefficients, and this table gives 4"),
        ([*flags, "--ridge=2"], "a ridge of 0.5"),
    ]:
        assert (done := lstsq("t.csv", *given)).returncode == 2 and cause in done.stderr
    for file, doubted in (("t.csv", False), ("reversed.csv", True)):
        done = lstsq(file, *flags)
        assert done.returncode == 0 and ("the names may be wrong" in done.stderr) == doubted


def test_stored_ranks_take_no_wrong_names_from_a_file(env, tmp_path):
    edges = ["a b\n", "b c\n", "a d\n", "c a\n"]
    (tmp_path / "g.txt").write_text("".join(edges))
    (tmp_path / "reversed.txt").write_text("".join(edges[::-1]))
    flags = ["--kind=pagerank", "--dangling=b", "--damping=0.7", "--name=named-ranks"]
    run_cli("preprocess", "g.txt", *flags, env=env, cwd=tmp_path)
    for file, doubted in (("g.txt", False), ("reversed.txt", True)):
        done = run_cli("pagerank", file, "--system=named-ranks", env=env, cwd=tmp_path)
        assert done.returncode == 0 and ("the names may be wrong" in done.stderr) == doubted
