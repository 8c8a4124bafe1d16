"""The overlay with a standby, while a client solves a factored system of 160,000 unknowns."""

import signal

import pytest

from tests.deploy.engine import eventually
from tests.kubernetes.installation import Installation, longest_wait

WORKERS = 6


@pytest.fixture(scope="module")
def installed(node, image):
    with Installation(node, image, grid_width=400, standby=True).running(WORKERS) as installation:
        yield installation


@pytest.fixture(scope="module", params=["plain", "TLS"])
def cluster(request, installed):
    if request.param == "TLS":
        installed.await_solves(installed.switch_tls_on(WORKERS))
        installed.await_rest()
    return installed


@pytest.fixture
def takeover(cluster, publish):
    """Strike the leader, and check that the standby takes over with the shards as they are."""

    def run(what, strike, mend=lambda leader: None):
        (leader, standby), made = cluster.leader_and_standby(), cluster.shards_made()
        with cluster.solving() as solves:
            strike(leader)
            eventually(lambda: cluster.metric(standby, "solves_total"))
        mend(leader)
        assert cluster.leader_and_standby() == (standby, leader)
        assert cluster.shards_made() == made
        publish(
            f"{what}: the longest solve", "TLS" if cluster.tls else "plain", longest_wait(solves)
        )
        return cluster.pods("master", "standby")[leader]["status"]["containerStatuses"][0]

    return run


def exit_code(status):
    return status["lastState"]["terminated"]["exitCode"]


def test_the_leader_is_killed(cluster, takeover):
    node = cluster.node
    takeover(
        "the leader is killed", lambda pod: node.signal(node.container_id(pod), signal.SIGKILL)
    )


def test_the_leader_is_frozen_and_wakes_up(cluster, takeover):
    node = cluster.node
    status = takeover(
        "the leader is frozen",
        lambda pod: node.freeze(node.container_id(pod)),
        lambda pod: node.thaw(node.container_id(pod)),
    )
    assert exit_code(status) == 3


def test_the_leader_is_cut_off_from_clients_and_workers(cluster, takeover):
    def rules(action, pod):
        """These are in the node's own network namespace, and spare the kubelet's probes."""
        address = cluster.pods("master", "standby")[pod]["status"]["podIP"]
        cluster.node.shell(
            "; ".join(f"iptables {action} FORWARD -{s} {address} -j DROP" for s in "sd")
        )

    status = takeover(
        "the leader is cut off", lambda pod: rules("-I", pod), lambda pod: rules("-D", pod)
    )
    assert exit_code(status) == 3


def test_a_rollout_of_both_masters_ends(cluster, publish):
    old, made = cluster.pods("master", "standby"), cluster.shards_made()
    with cluster.solving() as solves:
        cluster.kubectl(
            "rollout", "restart", "deployment/polylin-master", "deployment/polylin-standby"
        )
        cluster.await_rest()
    assert not old.keys() & set(cluster.leader_and_standby()) and cluster.shards_made() == made
    publish(
        "a rollout of both masters: the longest solve",
        "TLS" if cluster.tls else "plain",
        longest_wait(solves),
    )
