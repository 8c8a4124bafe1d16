"""Gateways, certificates, addresses, forks and limits that are not what a laptop has."""

import contextlib
import datetime
import os
import resource
import socket
import struct
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from grpc_health.v1 import health_pb2, health_pb2_grpc

import polylin
from polylin import gallery
from polylin.cli import services
from polylin_common import rpc, service
from polylin_common.security import Security
from tests.stack import clean_environment, closed_port, eventually, metric, run_cli


def is_serving(channel, timeout=1):
    with contextlib.suppress(grpc.RpcError):
        check = health_pb2_grpc.HealthStub(channel).Check
        return check(health_pb2.HealthCheckRequest(), timeout=timeout).status == 1


@pytest.mark.parametrize(
    ("status", "error", "repeated"),
    [
        ("PERMISSION_DENIED", polylin.AccessDenied, False),
        ("INVALID_ARGUMENT", polylin.InvalidInput, False),
        ("RESOURCE_EXHAUSTED", polylin.PolyLinError, False),
        ("UNAVAILABLE", polylin.Unavailable, True),
    ],
)
def test_only_a_failed_transport_is_tried_again(status, error, repeated):
    calls = []

    class Gateway(grpc.GenericRpcHandler):
        def service(self, details):
            calls.append(details.method)
            return grpc.unary_unary_rpc_method_handler(
                lambda _, context: context.abort(grpc.StatusCode[status], "says the gateway")
            )

    server = grpc.server(ThreadPoolExecutor(1), [Gateway()])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    with pytest.raises(error):
        polylin.connect(f"127.0.0.1:{port}", timeout=2)
    server.stop(None)
    assert (len(calls) > 1) == repeated


def certify(folder, key):
    name, now = x509.Name.from_rfc4514_string("CN=localhost"), datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
        .sign(key, None if isinstance(key, ed25519.Ed25519PrivateKey) else hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert").write_bytes(b"# -----CERTIFICATE----- x\n" + certificate.public_bytes(pem))
    (folder / "key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return "--tls-cert", folder / "cert", "--tls-key", folder / "key"


@pytest.mark.parametrize("curve", [None, ec.SECP256R1(), ec.SECP384R1()])
def test_the_keys_that_are_accepted_work(stack, curve):
    key = ec.generate_private_key(curve) if curve else rsa.generate_private_key(65537, 2048)
    (worker,) = stack.workers(1, *certify(stack.folder, key))
    security = Security(ca=stack.folder / "cert", server_name="localhost")
    with rpc.open_channel(grpc, worker.address, security, 5) as channel:
        assert is_serving(channel, 30)


@pytest.mark.parametrize("curve", [None, ec.SECP521R1()])
def test_other_keys_are_refused_at_the_start(tmp_path, curve):
    key = ec.generate_private_key(curve) if curve else ed25519.Ed25519PrivateKey.generate()
    done = run_cli("worker", "--listen", "127.0.0.1:0", *certify(tmp_path, key))
    assert done.returncode == 2 and "RSA, P-256, P-384" in done.stderr


def test_metrics_on_every_address_include_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6")
    command = [sys.executable, "-m", "polylin", "worker", "--listen", "127.0.0.1:0"]
    command += ["--metrics", "0.0.0.0:0", "--parent-pid", str(os.getpid())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=clean_environment()) as worker:
        try:
            port = int(worker.stdout.readline().rpartition(b":")[2].strip(b'"}\n'))
            for host in ("127.0.0.1", "[::1]"):
                assert metric(f"{host}:{port}", "polylin_worker_shards") == 0
        finally:
            worker.kill()


def test_a_name_is_refused_if_any_of_its_addresses_is_taken(monkeypatch):
    class Content:
        def add_insecure_port(self, address):
            return port

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        found = [socket.getaddrinfo(f"127.0.0.{n}", port, type=socket.SOCK_STREAM) for n in (2, 1)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found[0] + found[1])
        with pytest.raises(polylin.InvalidInput, match="the port is taken"):
            service._bind(Content(), "localhost", port, None)
    assert service._bind(Content(), "localhost", port, None) == port


JOINING = """
import runpy, sys
from polylin_worker import join, server

def serve_when_told(*arguments, serve=server.serve):
    print("about to listen", flush=True)
    sys.stdin.read()
    return serve(*arguments)

join.WORKER_PORT, server.serve = int(sys.argv.pop(1)), serve_when_told
runpy.run_module("polylin", run_name="__main__")
"""


def test_workers_that_join_at_one_moment_each_find_a_port(stack):
    master, usual = stack.master([]), closed_port()
    command = [sys.executable, "-c", JOINING, usual.rpartition(":")[2], "worker"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": clean_environment()}
    workers = []
    for _ in range(4):
        workers.append(
            stack.enter_context(subprocess.Popen([*command, "--join", master.address], **pipes))
        )
        stack.callback(workers[-1].kill)
    assert all(worker.stdout.readline() for worker in workers)
    for worker in workers:
        worker.stdin.close()
    client = stack.connect(master)
    client.wait_for_workers(4, timeout=30)
    assert usual in [worker.address for worker in client.workers()]


@pytest.mark.parametrize("flags", [(), ("--insecure",)])
def test_a_malformed_host_is_a_clear_error(flags):
    done = run_cli("worker", "--listen", "a..b:0", *flags)
    assert done.returncode == 2 and "a..b" in done.stderr


def test_health_takes_the_default_port(stack, monkeypatch, capsys):
    (worker,) = stack.workers(1)
    monkeypatch.setattr("polylin_common.rpc.MASTER_PORT", int(worker.address.split(":")[1]))
    services.health("127.0.0.1")
    assert capsys.readouterr().out == "serving\n"


def test_a_name_that_moves_is_soon_followed(stack):
    (first,) = stack.workers(1)
    (second,) = stack.workers(1, listen=first.address.replace("127.0.0.1", "127.0.0.2"))
    record = ["127.0.0.1"]

    def answer(names):
        while (request := names.recvfrom(512))[0]:
            query, asker = request
            question = query[12 : query.index(0, 12) + 5]
            found = question[-4:-2] == b"\0\1"
            entry = struct.pack("!HHHIH4s", 0xC00C, 1, 1, 0, 4, socket.inet_aton(record[0]))
            header = query[:2] + struct.pack("!5H", 0x8180, 1, found, 0, 0)
            names.sendto(header + question + entry * found, asker)

    with socket.socket(type=socket.SOCK_DGRAM) as names:
        names.bind(("127.0.0.1", 0))
        (server := threading.Thread(target=answer, args=[names], daemon=True)).start()
        target = f"dns://127.0.0.1:{names.getsockname()[1]}/master.test.:{second.address[10:]}"
        with rpc.open_channel(grpc, target, Security(), 5) as channel:
            assert is_serving(channel, 30)
            record[0] = "127.0.0.2"
            first.kill()
            # gRPC's default is 30 s.
            eventually(lambda: is_serving(channel), 20)
        names.sendto(b"", names.getsockname())
        server.join()


def test_no_temporary_folder_is_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(polylin.Unavailable, match="set TMPDIR"):
        polylin.local(1)


FORKING = """
import os, numpy, polylin

system = polylin.connect().preprocess(2 * numpy.eye(2))
for _ in range(40):
    system.solve([2, 2])
    for _ in range(2):
        if not os.fork():
            os._exit(int(abs(system.solve([4, 4]).x - 2).max() > 1e-9))
    assert os.wait()[1] == os.wait()[1] == 0
"""


def test_a_forked_child_gets_a_channel_of_its_own(cluster):
    script = FORKING.replace("connect()", f"connect({cluster.address!r}, retry=False)")
    environment = clean_environment(POLYLIN_TOKEN=cluster.token)
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=100)


def test_systems_hold_no_descriptors_and_come_and_go_from_threads(stack):
    def few_files(pid):
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (64, 64))

    client = stack.connect(stack.master(stack.workers(1), confine=few_files))
    matrix, y = gallery.poisson(4), np.ones(16)

    def use(number):
        system = client.preprocess(matrix)
        np.testing.assert_allclose(matrix @ system.solve(y).x, y)
        if number % 2:
            system.drop()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(use, range(80)))
    assert len(client.systems()) == 40


def test_a_damaged_system_shows_in_the_metrics(stack):
    client, master, _ = stack.cluster(1)
    system = client.preprocess(np.eye(3))
    master.kill()
    np.save(*stack.state.glob("systems/*/matrix.npy"), 2 * np.eye(3))
    master.restart()
    with pytest.raises(polylin.DamagedSystem):
        system.solve(np.ones(3))
    assert master.metric("polylin_systems_damaged") == 1
    assert master.metric("polylin_solves_total", outcome="error") == 1
    system.drop()
    assert master.metric("polylin_systems_damaged") == 0


# Run by a worker as it starts: SuperLU takes 3,000 nonzeros at most, and fronts are never stable.
SMALL_SUPERLU = """
from polylin_common import superlu_limits
from polylin_worker.kernels import factors

superlu_limits.LARGEST_SIZE = 30 * 3000
factors.factor_by_fronts = lambda *_: None
"""


def test_a_part_that_is_too_large_for_superlu_leads_to_more_parts(stack, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SMALL_SUPERLU)
    path = os.pathsep.join([str(tmp_path), *filter(None, sys.path)])
    client = stack.connect(stack.master(stack.workers(2, env={"PYTHONPATH": path})))
    client.wait_for_workers(2)
    problem, y = polylin.Linear(matrix := gallery.poisson(30), "direct"), np.ones(900)
    with pytest.raises(polylin.PlanRefused, match=r"32-bit sizes.*more parts"):
        client.preprocess(problem, stragglers=0, parts=1)
    system = client.preprocess(problem, stragglers=0)
    assert system.plan.parts == 2
    np.testing.assert_allclose(matrix @ system.solve(y).x, y)
