"""The clients, workers and masters of earlier releases, taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import polylin
from polylin import Iteration, Linear, gallery
from tests.reference import true_residual
from tests.services.test_faults import CODED, A, about, solves_exactly
from tests.services.test_singular import poor_trial, well
from tests.stack import POLYLIN, clean_environment, eventually, run_cli

FIRST, LAST = "1d6730c", "a73f21a"
PACKAGES = ("client", "common", "master", "proto", "worker")
PROGRAM = """
import sys, numpy as np, polylin
assert "release" in polylin.__file__
matrix, y = polylin.gallery.poisson(20), np.ones(400)
with polylin.connect(sys.argv[1]) as cluster:
    system = cluster.preprocess(matrix, name="old")
    for x in (system.solve(y).x, cluster.system("old").solve(y, driver="stationary").x):
        assert np.linalg.norm(matrix @ x - y) <= 1e-8 * np.linalg.norm(y)
    assert system.replan(depth=3).depth == 3 and system.solve(y, iterations=6).rounds == 2
    assert cluster.plan(system).candidates and len(cluster.workers()) == 2
    system.drop()
    assert not cluster.systems()
"""


@pytest.fixture(scope="module", params=[FIRST, LAST])
def released(request, tmp_path_factory):
    """The environment in which `polylin` is an earlier release."""
    root, folder = Path(__file__).parents[2], tmp_path_factory.mktemp("release")
    command = ["git", "archive", request.param, *PACKAGES]
    done = subprocess.run(command, capture_output=True, cwd=root)
    if done.returncode:
        pytest.skip("the repository's history is not here")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    return {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in PACKAGES)}


def test_an_old_client_works_with_this_master(stack, released):
    _, master, _ = stack.cluster(2)
    command = [sys.executable, "-c", PROGRAM, master.address]
    subprocess.run(command, env=clean_environment(**released), check=True, timeout=120)
    done = run_cli("solve", "gallery:poisson:16", "--master", master.address, env=released)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("released", [LAST], indirect=True)
def test_workers_of_the_last_release_serve_every_kernel(stack, released):
    old = [stack._start([*POLYLIN, "worker"], env=released) for _ in range(4)]
    client = stack.connect(stack.master([worker.ready() for worker in old]))
    mesh, y = gallery.convection(20), np.ones(400)
    solves_exactly(client.preprocess(Iteration(A), **CODED))
    for method, options in (("direct", {"parts": 2}), ("multigrid", {})):
        system = client.preprocess(Linear(mesh, method), **options)
        system.update(2 * mesh)
        assert true_residual(2 * mesh.T, system.solve(y, trans="T").x, y) <= 1e-8
    assert client.preprocess(polylin.PageRank(gallery.graph(50, 300), method="sweeps")).solve()


@pytest.mark.parametrize("released", [LAST], indirect=True)
def test_a_near_null_space_goes_only_to_workers_that_use_it(stack, released):
    old, new = stack._start([*POLYLIN, "worker"], env=released).ready(), stack.workers(1)[0]
    client = stack.connect(stack.master([old, new]))
    problem = Linear(gallery.poisson(20), "multigrid", np.ones(400))
    with pytest.raises(polylin.PlanRefused, match=r"1 of 2 workers .* for a near null space"):
        client.preprocess(problem, stragglers=1)
    assert client.preprocess(problem).solve(np.ones(400))
    assert about(client, new).shards and not about(client, old).shards
    assert "near null space, as it is of an older release" in about(client, old).detail


@pytest.mark.parametrize("released", [LAST], indirect=True)
def test_a_plan_that_the_last_release_never_tried_warns_after_the_upgrade(stack, released):
    workers, (matrix, y) = stack.workers(2), well()
    addresses = ",".join(worker.address for worker in workers)
    command = [*POLYLIN, "master", "--workers", addresses, "--state-dir", stack.state]
    old = stack._start(command, env=released).ready()
    stack.connect(old).preprocess(Linear(matrix, "multigrid"), name="well")
    old.kill()
    with poor_trial():
        stack.connect(stack.master(workers)).system("well").solve(y)


@pytest.mark.parametrize("released", [FIRST], indirect=True)
def test_old_workers_serve_what_they_can_through_a_rolling_upgrade(stack, released):
    old = [stack._start([*POLYLIN, "worker"], env=released) for _ in range(4)]
    master = stack.master([worker.ready() for worker in old])
    client, mesh, y = stack.connect(master), gallery.poisson(20), np.ones(400)
    coded = client.preprocess(Iteration(A), **CODED)
    assert client.preprocess(mesh).solve(y).method == "jacobi"
    with pytest.raises(polylin.PlanRefused, match="4 of 4 workers are of a release without"):
        client.preprocess(Linear(mesh, "direct"))
    for worker in old[:2]:
        worker.kill()
        solves_exactly(coded)
        stack.workers(1, listen=worker.address)
        eventually(lambda w=worker: about(client, w).shards and not about(client, w).detail)
    factored = client.preprocess(mesh)
    assert (factored.solve(y).method, factored.info.redundancy) == ("direct", 1)
    status = run_cli("status", "--master", master.address).stdout
    assert " ".join(status.split()).count("older release") == 2


def test_these_workers_serve_an_old_master(stack, released):
    addresses = ",".join(worker.address for worker in stack.workers(2))
    master = stack._start([*POLYLIN, "master", "--workers", addresses], env=released).ready()
    client = stack.connect(master)
    with client.preprocess(Iteration(A)) as system:
        solves_exactly(system)
    assert not client.systems()
