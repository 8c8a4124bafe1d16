"""The pod templates start the real services, with Docker in place of a kubelet."""

import contextlib
import secrets

import grpc
import numpy as np
import pytest
import trustme
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

import polylin
from tests.deploy.engine import container, docker, eventually, published
from tests.deploy.manifests import Pod, render
from tests.deploy.stack import DIRECT

TOKEN = secrets.token_hex(16)
# What a worker needs beside its shards.
OVERHEAD = 150e6


@pytest.fixture
def network(run_id):
    name = f"{run_id}-pods"
    docker("network", "create", name)
    yield name
    docker("network", "rm", name)


@pytest.fixture
def secret_folders(tmp_path):
    """One folder for each Secret that the manual asks for."""
    authority = trustme.CA()
    files = {"polylin-token/token": TOKEN.encode()}
    for name in ("polylin-master", "polylin-worker"):
        # The test reaches the master as one does through `kubectl port-forward`.
        leaf = authority.issue_cert(name, *(["127.0.0.1"] if name == "polylin-master" else []))
        files[f"{name}-tls/ca.crt"] = authority.cert_pem.bytes()
        files[f"{name}-tls/tls.crt"] = leaf.cert_chain_pems[0].bytes()
        files[f"{name}-tls/tls.key"] = leaf.private_key_pem.bytes()
    for name, content in files.items():
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        path.parent.chmod(0o755)
        path.chmod(0o644)
    return tmp_path


def start(pod, image, network, secret_folders):
    context = pod.spec["securityContext"] | pod.container["securityContext"]
    assert context["readOnlyRootFilesystem"] and "command" not in pod.container
    options = [
        *("--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges", "--no-healthcheck"),
        f"--user={context['runAsUser']}:{context['runAsGroup']}",
        f"--memory={pod.resource('limits.memory')}",
        f"--network={network}",
        f"--network-alias={pod.service['metadata']['name']}",
        *(f"--env={name}={value}" for name, value in pod.env.items()),
        *(f"--publish=127.0.0.1::{port}" for port in pod.ports.values()),
    ]
    volumes = {volume["name"]: volume for volume in pod.spec["volumes"]}
    for mount in pod.container["volumeMounts"]:
        target = mount["mountPath"]
        if secret := volumes[mount["name"]].get("secret"):
            target = f"{secret_folders / secret['secretName']}:{target}:ro"
        options.append(f"--volume={target}")
    return container(*options, image, *pod.container["args"])


def await_probe(pod, running):
    address = published(running, pod.container["readinessProbe"]["grpc"]["port"])

    def probe():
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 5)
        assert reply.status == reply.SERVING

    eventually(probe, grpc.RpcError)


def metric(pod, running, name):
    url = f"http://{published(running, pod.ports['metrics'])}/metrics"
    with DIRECT.open(url, timeout=10) as response:
        families = text_string_to_metric_families(response.read().decode())
    return next(family.samples[0].value for family in families if family.name == name)


@pytest.mark.parametrize("overlays", [(), ("tls",)], ids=["plain", "tls"])
def test_the_pods_form_a_cluster(image, network, secret_folders, overlays):
    master, worker = (Pod(render(*overlays), role) for role in ("master", "worker"))
    tls = {"tls_ca": secret_folders / "polylin-master-tls/ca.crt"} if overlays else {}
    with contextlib.ExitStack() as held:
        pods = [worker, worker, worker, master]
        running = [held.enter_context(start(p, image, network, secret_folders)) for p in pods]
        for pod, each in zip(pods, running, strict=True):
            await_probe(pod, each)

        def all_joined():
            assert metric(master, running[-1], "polylin_workers_alive") == 3

        eventually(all_joined)
        room = metric(worker, running[0], "polylin_worker_memory_limit_bytes")
        assert 0 < room <= worker.resource("limits.memory") - OVERHEAD

        address = published(running[-1], master.ports["grpc"])
        matrix, y = polylin.gallery.dense(100), np.ones(100)
        with polylin.connect(address, token=TOKEN, **tls) as cluster:
            system = cluster.preprocess(matrix, scheme="polylin")
            assert np.linalg.norm(matrix @ system.solve(y).x - y) <= 1e-8 * np.linalg.norm(y)
            budget = render(*overlays)["PodDisruptionBudget", "polylin-worker"]["spec"]
            assert system.describe().redundancy >= budget["maxUnavailable"]
        with pytest.raises(polylin.AccessDenied), polylin.connect(address, **tls) as stranger:
            stranger.workers()
