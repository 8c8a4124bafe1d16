"""What an operator does to a cluster with one master, while a client solves and checks."""

import pytest

from tests.deploy.engine import eventually
from tests.kubernetes.installation import Installation, going_on_after, longest_wait

WORKERS = 10


@pytest.fixture(scope="module")
def installed(node, image):
    with Installation(node, image, grid_width=150).running(WORKERS) as installation:
        yield installation


@pytest.fixture(scope="module", params=["plain", "TLS"])
def cluster(request, installed, publish):
    if request.param == "TLS":
        start = installed.switch_tls_on(WORKERS)
        solves = installed.await_solves(start)
        assert not [each for each in solves if each["fault"]]
        publish("TLS is switched on: until the first answers", "TLS", going_on_after(start, solves))
    await_full_plans(installed)
    return installed


@pytest.fixture
def record(cluster, publish):
    return lambda what, seconds: publish(what, "TLS" if cluster.tls else "plain", seconds)


def await_full_plans(cluster):
    def check():
        systems = {info["name"]: info for info in cluster.status()["systems"]}
        assert systems["coded"]["plan"]["workers"] == WORKERS
        assert [info["state"] for info in systems.values()] == ["ready", "ready"]

    eventually(check, seconds=180)


def always_decodable(solves):
    return min(each["redundancy"] for each in solves) >= 0


def test_a_rollout_of_the_workers(cluster, record):
    old = cluster.pods("worker")
    with cluster.solving() as solves:
        cluster.kubectl("rollout", "restart", "deployment/polylin-worker")
        cluster.await_rest()
    assert always_decodable(solves) and not old.keys() & cluster.pods("worker").keys()
    record("a rollout of 10 workers: the longest solve", longest_wait(solves))


def test_four_evictions_in_a_row(cluster, record):
    with cluster.solving() as solves:
        for pod in list(cluster.pods("worker"))[:4]:
            cluster.evict(pod)
        cluster.await_rest()
    assert always_decodable(solves)
    record("four evictions in a row: the longest solve", longest_wait(solves))


def test_scaling_down_and_back(cluster, record):
    with cluster.solving() as solves:
        cluster.scale(6)
        assert all(info["redundancy"] >= 1 for info in cluster.status()["systems"])
        cluster.scale(WORKERS)
        # A pod that is ready is one that the master knows, whatever DNS says.
        alive = {each["address"] for each in cluster.status()["workers"] if each["memory"]}
        assert alive == {f"{p['status']['podIP']}:7071" for p in cluster.pods("worker").values()}
        await_full_plans(cluster)
    assert always_decodable(solves)
    record("scaling from 10 to 6 and back: the longest solve", longest_wait(solves))


def test_the_only_masters_pod_is_deleted(cluster, record):
    (old,), made = cluster.pods("master"), cluster.shards_made()
    with cluster.solving() as solves:
        cluster.kubectl("delete", "pod", old, "--wait=false")
        new = eventually(lambda: next(iter(cluster.pods("master"))), StopIteration)
        waiting = f"kubectl -n polylin wait pod/{new} --for=condition=Ready --timeout=120s"
        ready_at = float(cluster.node.shell(f"{waiting} >/dev/null; date +%s.%N"))
    assert cluster.shards_made() == made
    record("the only master's pod is deleted: the longest solve", longest_wait(solves))
    record("the same, from when its successor is Ready", going_on_after(ready_at, solves))


def test_a_port_forward_under_tls_names_the_flags_that_it_needs(cluster):
    if not cluster.tls:
        pytest.skip("this is for TLS")
    for flags, advice in (("", "--tls-ca"), ("--tls-ca ca.crt", "--tls-name")):
        # kubectl ends a forward once a connection through it is reset, so each try has its own.
        forward = "kubectl -n polylin port-forward service/polylin-master 7070"
        with cluster.node.popen(forward) as forwarding:
            assert "Forwarding" in forwarding.stdout.readline()
            assert advice in cluster.node.run(f"polylin status {flags}").stderr


def test_on_a_full_node_a_rollout_ends_and_the_master_outranks_the_workers(cluster):
    if not cluster.tls:
        pytest.skip("this shrinks the cluster, so it comes last")
    with cluster.solving():
        cluster.scale(4)
        # Four of these and the master leave no room for a fifth.
        cluster.kubectl("set", "resources", "deployment/polylin-worker", "--requests=cpu=400m")
        cluster.await_rest()
        cluster.kubectl("set", "resources", "deployment/polylin-master", "--requests=cpu=500m")
        cluster.kubectl("rollout", "status", "deployment/polylin-master")
    phases = sorted(pod["status"]["phase"] for pod in cluster.pods("worker").values())
    assert phases == ["Pending", "Running", "Running", "Running"]
