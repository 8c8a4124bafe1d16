"""What `docker compose up` gives a newcomer."""

import json
import re
import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import io

import polylin
from tests.deploy.engine import ROOT, environment, eventually, inspect, run
from tests.deploy.stack import COMPOSE


def assert_solves(system, matrix):
    y = np.random.default_rng(0).standard_normal(matrix.shape[0])
    x = system.solve(y, rtol=1e-9, timeout=60).x
    assert np.linalg.norm(matrix @ x - y) <= 1e-9 * np.linalg.norm(y)


def test_every_port_is_published_on_loopback_only():
    config = json.loads(run(*COMPOSE, "--profile=*", "config", "--format=json", env=environment()))
    ports = [port for each in config["services"].values() for port in each.get("ports", [])]
    assert sorted(port["target"] for port in ports) == [3000, 7070, 7070, 9090]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}


def test_up_starts_a_master_8_workers_and_prometheus(stack):
    services = stack.compose("ps", "--format={{.Service}}").split()
    assert sorted(services) == ["master", "prometheus", *["worker"] * 8]
    stack.await_query('up{job="polylin-master"}', [1])
    stack.await_query('up{job="polylin-worker"}', [1] * 8)


def test_workers_offer_what_fits_their_memory_limit(stack):
    limit = inspect(stack.containers("worker")[0])["HostConfig"]["Memory"]
    stack.await_query("polylin_worker_memory_limit_bytes", [0.75 * limit] * 8)


@pytest.mark.parametrize("scheme", ["auto", "polylin", "replicated", "baseline"])
def test_the_host_can_solve(cluster, scheme):
    matrix = polylin.gallery.dense(300)
    assert_solves(cluster.preprocess(matrix, name=scheme, scheme=scheme), matrix)


def test_the_documented_command_solves(stack):
    page = (ROOT / "docs/deployment.md").read_text()
    command = re.search(r"^docker compose (run .* solve gallery:\S+)", page, re.MULTILINE)[1]
    # The first run also prints the build of the client's image.
    output = stack.compose(*command.split())
    assert "converged" in output
    assert float(re.search(r"^residual +(\S+)$", output, re.MULTILINE)[1]) <= 1e-8


def test_the_client_can_start_a_cluster_of_its_own(stack):
    line = "run --rm client solve gallery:poisson:8 --local 2"
    assert "converged" in stack.compose(*line.split())


def test_the_documented_line_solves_and_plots_in_the_users_own_folder(stack, tmp_path):
    page = (ROOT / "docs/deployment.md").read_text().replace("\\\n", "")
    (line,) = re.findall(r'docker compose -f "\$POLYLIN/docker-compose.yml" (.*)', page)
    io.mmwrite(tmp_path / "m.mtx", polylin.gallery.poisson(8))
    tmp_path.chmod(0o777)
    # A user that the image does not know, as most are.
    stack.compose(*shlex.split(line.replace("$(id -u)", "4321").replace("$PWD", str(tmp_path))))
    assert np.load(tmp_path / "x.npy") == pytest.approx(1)
    assert (tmp_path / "solve.png").read_bytes().startswith(b"\x89PNG")


def test_scaling_up_adds_workers_and_scrape_targets(stack, cluster):
    matrix = polylin.gallery.dense(300)
    system = cluster.preprocess(matrix, name="growing", scheme="polylin")
    stack.compose("up", "--detach", "--scale", "worker=10")
    stack.await_workers(10)
    stack.await_query('up{job="polylin-worker"}', [1] * 10)
    system.replan()
    assert system.describe().filled_slots == 10
    assert_solves(system, matrix)


def test_scaling_down_and_back_needs_no_other_command(stack, cluster):
    dense, mesh = polylin.gallery.dense(300), polylin.gallery.poisson(100)
    coded = cluster.preprocess(dense, name="coded", scheme="polylin", depth=2)
    factored = cluster.preprocess(mesh, name="factored")
    for count in (3, 8):
        stack.compose("up", "--detach", "--scale", f"worker={count}")
        stack.await_workers(count)
        for system, matrix in ((coded, dense), (factored, mesh)):
            assert_solves(system, matrix)

        def check():
            assert all(system.describe().redundancy > 0 for system in (coded, factored))

        eventually(check)
    assert coded.plan.depth == 2 and factored.info.problem.method == "direct"


def test_a_worker_is_not_killed_for_what_it_accepts(stack, cluster):
    """Rounds that only fit one at a time, beside a shard that fills its memory."""

    def restarts():
        return [inspect(each)["RestartCount"] for each in stack.containers("worker")]

    size, before = 9_900, restarts()
    halves = polylin.Iteration(np.diag(np.full(size, 0.5)))
    system, y = cluster.preprocess(halves, workers=1, depth=1), np.ones((size, 200))
    with ThreadPoolExecutor(6) as threads:
        results = list(threads.map(lambda y: system.solve(y, iterations=2), [y] * 6))
    assert all((result.x == 1.5).all() for result in results)
    with pytest.raises(polylin.Unavailable, match="--total-memory"):
        system.solve(np.ones((size, 600)), iterations=1)
    assert restarts() == before


def test_systems_outlive_their_master(stack, cluster):
    matrix = polylin.gallery.poisson(24)
    cluster.preprocess(matrix, name="kept")
    # A new container, so that only the volume can have kept anything.
    stack.compose("up", "--detach", "--force-recreate", "master")
    stack.await_workers(8)
    assert_solves(cluster.system("kept"), matrix)
