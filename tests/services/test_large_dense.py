"""Dense matrices that are streamed by rows, sketched, or too large to invert."""

import json
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import polylin
from polylin import gallery, inputs
from polylin_common.records import CostModel, PlanOptions
from polylin_master.limits import Limits
from polylin_master.methods import inverse
from polylin_master.methods.auto import Wishes, candidates
from polylin_master.planning.resources import Resources
from tests.reference import build_method, true_residual
from tests.stack import run_cli

M, Y = gallery.dense(90), np.ones(90)


class Rows:
    def __init__(self, get=M.__getitem__, shape=M.shape):
        self._get, self.shape, self.asked = get, shape, []

    def __getitem__(self, rows):
        self.asked.append(rows)
        return self._get(rows)


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(inputs, "SLICE_BYTES", 10 * M[0].nbytes)


def test_rows_on_demand_are_asked_for_a_slice_at_a_time(cluster):
    assert true_residual(M, cluster.preprocess(rows := Rows()).solve(Y).x, Y) <= 1e-8
    assert rows.asked == [slice(0, 1), *(slice(i, i + 10) for i in range(0, 90, 10))]


@pytest.mark.parametrize("dtype", ["f8", ">f4", "c16"])
def test_an_hdf5_dataset_is_read_by_whole_chunks(cluster, tmp_path, dtype, monkeypatch):
    asked, get = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda s, i: asked.append(i) or get(s, i))
    with h5py.File(tmp_path / "m.h5", "w") as file:
        stored = file.create_dataset("m", data=M.astype(dtype), chunks=(16, 30))
        system = cluster.preprocess(stored)
    assert true_residual(M.astype(dtype), system.solve(Y).x, Y) <= 1e-8
    assert [rows.start for rows in asked] == [0, *range(0, 90, 16)]


def test_a_source_may_reuse_its_buffer(cluster):
    buffer = np.empty_like(M)

    def get(rows):
        return np.positive(M[rows], out=buffer[: len(M[rows])])

    assert true_residual(M, cluster.preprocess(Rows(get)).solve(Y).x, Y) <= 1e-8


def test_a_lazy_mask_is_not_dropped(cluster):
    def get(rows):
        masked = np.ma.masked_equal(M[rows], 1)
        return SimpleNamespace(__dask_graph__=None, compute=lambda: masked)

    with pytest.raises(polylin.InvalidInput, match="masked entries"):
        cluster.preprocess(Rows(get))


def failing_late(rows):
    if rows.stop > 50:
        raise OSError("the disk is gone")
    return M[rows]


@pytest.mark.parametrize(
    ("get", "error", "cause"),
    [
        (failing_late, OSError, "the disk is gone"),
        (lambda rows: M[:85][rows], polylin.InvalidInput, r"rows 80:90 .* shape \(5, 90\)"),
        (lambda rows: M[rows] * (1j if rows.start else 1), polylin.InvalidInput, "from row 10 on"),
        (lambda rows: M[rows] * (np.nan if rows.start else 1), polylin.InvalidInput, r"\[10, 0\]"),
    ],
)
def test_a_source_that_fails_is_named_and_replaces_nothing(cluster, get, error, cause):
    system = cluster.preprocess(2 * M)
    with pytest.raises(error, match=cause):
        cluster.preprocess(Rows(get), name=system.name, replace=True)
    assert true_residual(2 * M, system.solve(Y).x, Y) <= 1e-8


def test_only_a_large_matrix_is_sketched_unasked(cluster):
    large, y = gallery.dense(2100), np.ones(2100)
    system = cluster.preprocess(polylin.Linear(large, "inverse"))
    sketched, exact = system.solve(y), system.solve(y, verify="exact")
    assert [system.solve(y, x0=x0).rounds for x0 in (exact.x, y)] == [0, 1]
    system.drop()
    assert (sketched.verified, exact.verified) == ("sketch", "exact")
    assert true_residual(large, sketched.x, y) <= 1e-8 and sketched.error_estimate < 1e-8
    small = cluster.preprocess(M)
    assert [small.solve(Y, verify=how).verified for how in ("auto", "sketch")] == [
        "exact",
        "sketch",
    ]
    with pytest.raises(polylin.InvalidInput, match="verify must be"):
        small.solve(Y, verify="none")


def test_auto_takes_low_rank_where_the_inverse_does_not_fit_and_keeps_it(stack):
    client, master, _ = stack.cluster(3, "--memory", "40MB")
    kernel, y = gallery.kernel(1200), np.random.default_rng(0).standard_normal(1200)
    system = client.preprocess(kernel)
    first = system.solve(y)
    master.restart()
    for result in (first, system.solve(y), system.solve(y, trans="T")):
        assert result.method == "low-rank" and result.iterations < 40
        assert true_residual(kernel[:], result.x, y) <= 1e-8
    assert system.solve(y, iterations=2).method == "jacobi"


@pytest.mark.parametrize(("ridge", "method"), [(1e-3, "low-rank"), (1e-7, "inverse")])
def test_auto_prefers_factors_where_rounding_would_stop_cg(ridge, method, monkeypatch):
    monkeypatch.setattr(inverse, "dense_seconds", lambda *_: 1000)
    problem = build_method(gallery.kernel(1200, 0.3, ridge)[:]).problem
    resources = Resources.described(CostModel(4), Limits(memory=1 << 32), hedging=False)
    picks = [each.name for each in candidates(problem, Wishes("auto", PlanOptions()), resources)]
    assert next(name for name in picks if name != "jacobi") == method


def test_the_flags(env):
    line = "solve gallery:kernel:200 --method low-rank --verify sketch --json"
    assert json.loads(run_cli(*line.split(), env=env).stdout)["verified"] == "sketch"
    line = "plan --size 168000 --workers 160 --cpu-share 0.5 --master-bandwidth 2GB"
    text = run_cli(*line.split()).stdout
    assert "50% of the time" in text and "the master's link 2 GB/s" in text


@pytest.mark.parametrize("size", [0.003, 0.002, 0.0016])
def test_large_weights_do_not_fail_the_check_of_an_honest_round(cluster, size):
    m, y = size * (np.eye(600) + 0.75 * gallery.contraction(600, symmetric=True)), np.ones(600)
    with cluster.preprocess(polylin.Iteration(np.eye(600) - m), depth=2) as system:
        assert true_residual(m, system.solve(y).x, y) <= 1e-8


def test_a_plan_for_a_size_predicts_preprocess_too(cluster):
    small, large = (
        cluster.plan(size=size, cluster=polylin.CostModel(12), scheme="polylin", depth=1).preprocess
        for size in (10_000, 200_000)
    )
    assert [stage.name for stage in large] == ["uploading", "planning", "sending shards"]
    assert large[0].seconds >= 8 * 200_000**2 / 1e9 and large[2].seconds > 300 * small[2].seconds
