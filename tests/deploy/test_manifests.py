"""The Kubernetes manifests fit their schemas, and each other."""

import kubernetes_validate
import pytest
import yaml

from tests.deploy.engine import ROOT
from tests.deploy.manifests import Pod, render

ROLES = ("master", "worker")
OVERLAYS = ("laptop", "tls", "prometheus-operator", "standby")
DEFAULT_STRAGGLERS = 1


@pytest.fixture(params=[(), OVERLAYS], ids=["plain", "overlays"])
def objects(request):
    return render(*request.param)


@pytest.fixture(params=ROLES)
def role(request):
    return request.param


def selected(objects, labels, expressions=(), roles=ROLES):
    def matches(pod):
        among = all(pod.labels[each["key"]] in each["values"] for each in expressions)
        return among and labels.items() <= pod.labels.items()

    return [role for role in roles if matches(Pod(objects, role))]


def selected_by(objects, selector, roles=ROLES):
    return selected(objects, selector["matchLabels"], selector.get("matchExpressions", ()), roles)


# 1.27 made gRPC probes stable.
@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_strict_schemas(objects, version):
    for each in objects.values():
        # The package has no schemas for the operator's custom resources.
        if each["apiVersion"] != "monitoring.coreos.com/v1":
            assert kubernetes_validate.validate(each, version, strict=True) == version


def test_selectors_pick_their_own_pods(objects, role):
    pod = Pod(objects, role)
    policy = objects["NetworkPolicy", f"polylin-{role}"]["spec"]
    assert selected(objects, pod.deployment["selector"]["matchLabels"]) == [role]
    assert selected(objects, pod.service["spec"]["selector"]) == [role]
    assert selected_by(objects, policy["podSelector"]) == [role]


def test_ports_and_probes_agree_with_the_flags(objects, role):
    pod = Pod(objects, role)
    for name, flag in {"grpc": "LISTEN", "metrics": "METRICS", "health": "HEALTH"}.items():
        assert pod.env[f"POLYLIN_{flag}"] == f"0.0.0.0:{pod.ports[name]}"
    # A headless Service does not translate ports.
    for port in pod.service["spec"]["ports"]:
        assert port["port"] == pod.ports[port["targetPort"]]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert pod.container[probe]["grpc"]["port"] == pod.ports["health"]
    assert pod.spec["enableServiceLinks"] is False


def test_the_master_dials_the_headless_service(objects):
    master, worker = Pod(objects, "master"), Pod(objects, "worker")
    assert worker.service["spec"]["clusterIP"] == "None"
    name = worker.service["metadata"]["name"]
    assert master.env["POLYLIN_WORKERS"] == f"{name}:{worker.ports['grpc']}"


def test_one_master_keeps_its_state_on_the_claim():
    objects = render()
    master = Pod(objects, "master")
    assert (master.deployment["replicas"], master.deployment["strategy"]["type"]) == (1, "Recreate")
    mounts = {mount["mountPath"]: mount["name"] for mount in master.container["volumeMounts"]}
    volumes = {volume["name"]: volume for volume in master.spec["volumes"]}
    claim = volumes[mounts[master.env["POLYLIN_STATE_DIR"]]]["persistentVolumeClaim"]
    assert ("PersistentVolumeClaim", claim["claimName"]) in objects
    assert master.spec["securityContext"]["fsGroup"] == master.spec["securityContext"]["runAsGroup"]


def test_the_workers_of_a_dead_node_are_soon_replaced(objects):
    waits = {
        each["key"]: each["tolerationSeconds"]
        for each in Pod(objects, "worker").spec["tolerations"]
    }
    assert all(waits[f"node.kubernetes.io/{taint}"] <= 30 for taint in ("unreachable", "not-ready"))


def test_workers_are_spread_and_disrupted_within_the_default_plan(objects):
    worker = Pod(objects, "worker")
    budget = objects["PodDisruptionBudget", "polylin-worker"]["spec"]
    rollout = worker.deployment["strategy"]["rollingUpdate"]
    assert max(budget["maxUnavailable"], sum(rollout.values())) <= DEFAULT_STRAGGLERS
    [spread] = worker.spec["topologySpreadConstraints"]
    assert selected(objects, budget["selector"]["matchLabels"]) == ["worker"]
    assert selected(objects, spread["labelSelector"]["matchLabels"]) == ["worker"]


def test_the_standby_is_the_master_over_again_on_a_shared_volume():
    objects, both = render(*OVERLAYS), ["master", "standby"]
    master, standby, worker = (Pod(objects, role) for role in (*both, "worker"))
    assert standby.spec == master.spec and "POLYLIN_TLS_CERT" in standby.env
    assert objects["PersistentVolumeClaim", "polylin-state"]["spec"]["accessModes"] == [
        "ReadWriteMany"
    ]
    assert worker.env["POLYLIN_JOIN"] == ",".join(f"polylin-{role}:7070" for role in both)
    for kind, key in (("NetworkPolicy", "podSelector"), ("PodDisruptionBudget", "selector")):
        selector = objects[kind, "polylin-master"]["spec"][key]
        assert selected_by(objects, selector, [*both, "worker"]) == both


def test_a_worker_stops_before_it_would_be_killed(objects):
    worker = Pod(objects, "worker")
    assert 0 < int(worker.env["POLYLIN_DRAIN"]) < worker.spec["terminationGracePeriodSeconds"]


def test_requests_cover_memory_and_threads(role):
    pod = Pod(render(), role)
    assert pod.resource("requests.memory") == pod.resource("limits.memory")
    assert int(pod.env["POLYLIN_THREADS"]) == pod.resource("requests.cpu")


def test_pods_meet_the_restricted_standard(objects, role):
    labels = objects["Namespace", "polylin"]["metadata"]["labels"]
    assert labels["pod-security.kubernetes.io/enforce"] == "restricted"
    pod = Pod(objects, role)
    context = pod.spec["securityContext"] | pod.container["securityContext"]
    assert context["runAsNonRoot"] and context["runAsUser"] > 0
    assert context["seccompProfile"] == {"type": "RuntimeDefault"}
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert context["allowPrivilegeEscalation"] is False and not context.get("privileged")
    assert not {"hostNetwork", "hostPID", "hostIPC"} & set(pod.spec)
    for volume in pod.spec["volumes"]:
        assert set(volume) <= {"name", "secret", "persistentVolumeClaim"}


def test_the_network_policies_open_what_is_used(objects):
    def rules(role, direction):
        """The peers that each port is open to."""
        policy = objects["NetworkPolicy", f"polylin-{role}"]["spec"]
        assert direction.title() in policy["policyTypes"]
        side = "from" if direction == "ingress" else "to"
        return {p["port"]: r.get(side) for r in policy.get(direction, []) for p in r["ports"]}

    for role in ROLES:
        ports = Pod(objects, role).ports
        assert set(rules(role, "ingress")) == {ports["grpc"], ports["metrics"]}
    for caller, callee in (ROLES, ROLES[::-1]):
        port = Pod(objects, callee).ports["grpc"]
        assert set(rules(caller, "egress")) == {port, 53}
        [target], source = rules(caller, "egress")[port], rules(callee, "ingress")[port][-1]
        assert selected_by(objects, target["podSelector"]) == [callee]
        assert selected_by(objects, source["podSelector"]) == [caller]


def test_the_operator_gets_the_same_jobs_and_alerts():
    objects, folder = render("prometheus-operator"), ROOT / "deploy/prometheus"
    alerts = yaml.safe_load((folder / "alerts.yml").read_text())
    assert objects["PrometheusRule", "polylin"]["spec"] == alerts
    monitor = objects["ServiceMonitor", "polylin"]["spec"]
    scraped = {
        name
        for (kind, name), each in objects.items()
        if kind == "Service"
        and monitor["selector"]["matchLabels"].items() <= each["metadata"]["labels"].items()
        and monitor["endpoints"][0]["port"] in [port["name"] for port in each["spec"]["ports"]]
    }
    jobs = yaml.safe_load((folder / "prometheus.yml").read_text())["scrape_configs"]
    assert scraped == {job["job_name"] for job in jobs}
