"""How clients and workers find the master, and what they say when they cannot."""

import contextlib
import pickle
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

import polylin
from tests.services.test_access import issue, tls_flags, works
from tests.stack import AUDITED, clean_environment, closed_port, eventually, run_cli


def test_addresses_that_refuse_or_never_answer_are_passed_by(stack):
    _, master, _ = stack.cluster(1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        others = f"127.0.0.1:{silent.getsockname()[1]}, {closed_port()}"
        with polylin.connect(f"{others},{master.address}", retry=False, timeout=10) as client:
            copy = pickle.loads(pickle.dumps(client.preprocess(2 * np.eye(2))))
            assert copy.solve([2, 2]).x == pytest.approx(1)
        with pytest.raises(
            polylin.Unavailable, match=r"did not answer.*; nor at .*refused"
        ) as caught:
            polylin.connect(others, timeout=1)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("address", ["", ",", "a:7070,b:port"])
def test_a_malformed_list_is_refused(address):
    with pytest.raises(polylin.InvalidInput, match="not an address"):
        polylin.connect(address)


def test_an_attempt_that_hangs_does_not_hold_up_the_next(stack):
    client, master, _ = stack.cluster(1)
    system = client.preprocess(2 * np.eye(2))
    master.kill()
    # As when packets still go to a pod that has just ended: the attempt gets no answer, ever.
    with socket.create_server(("127.0.0.1", int(master.address.split(":")[1]))) as gone:
        pending = system.submit([2, 2], timeout=15)
        stack.enter_context(gone.accept()[0])
    master.restart()
    assert pending.result().x == pytest.approx(1)


def test_closing_or_cancelling_ends_a_search_for_the_master(stack):
    client, master, _ = stack.cluster(1)
    system = client.preprocess(np.eye(2))
    master.kill()
    with socket.create_server(("127.0.0.1", int(master.address.split(":")[1]))) as silent:
        cancelled = system.submit([1, 1], timeout=1000)
        stack.enter_context(silent.accept()[0])
        cancelled.cancel()
        eventually(lambda: all(each.name != "polylin" for each in threading.enumerate()), 10)
        pending = system.submit([1, 1], timeout=1000)
        client.close()
        assert "is closed" in str(pending.exception(10))


def test_a_client_prints_nothing_when_its_master_stops(stack):
    _, master, _ = stack.cluster(1)
    program = """
import os, signal, sys, numpy as np, polylin
system = polylin.connect(sys.argv[1], retry=False).preprocess(np.eye(2))
stop = lambda progress: os.kill(int(sys.argv[2]), signal.SIGTERM)
try:
    system.solve([1, 1], iterations=10**9, progress=stop)
except polylin.Unavailable:
    print("gone")
"""
    command = [sys.executable, "-c", program, master.address, str(master.pid)]
    environment = {k: v for k, v in clean_environment().items() if k != "GRPC_VERBOSITY"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("gone\n", "")


def test_each_mistake_with_tls_names_its_flag(stack):
    ours, theirs = issue(stack.folder, "ours"), issue(stack.folder, "theirs")
    plain, secure = stack._start([*AUDITED, "master"]).ready(), stack.master([], *tls_flags(ours))
    trusting = {"tls_ca": ours["ca"], "tls_name": "localhost"}
    stranger = {"tls_cert": theirs["cert"], "tls_key": theirs["key"]}
    for master, options, advice in (
        (secure, {}, "it uses TLS; .* --tls-ca"),
        (secure, {"tls_ca": ours["ca"]}, "not for '127.0.0.1'; .* --tls-name"),
        (secure, trusting | {"tls_ca": theirs["ca"]}, "not trusted .* --tls-ca"),
        (secure, trusting, "demands a certificate; give --tls-cert"),
        (secure, trusting | stranger, "does not trust the caller; check --tls-cert"),
        (plain, trusting, "does not use TLS; leave out --tls-ca"),
    ):
        with pytest.raises(polylin.Unavailable, match=advice):
            stack.connect(master, retry=False, **options)
    done = run_cli("status", "--master", secure.address)
    assert done.returncode == 3 and "--tls-ca" in done.stderr
    (worker,) = stack.workers(1, "--join", secure.address, "--join-tls-ca", ours["ca"])
    eventually(lambda: "--join-tls-name" in worker.log.read_text())


def test_python_reads_the_variables_that_the_command_line_does(stack, monkeypatch):
    files, token = issue(stack.folder, "ours"), stack.folder / "token"
    token.write_text("secret\n")
    master = stack.master(stack.workers(1), *tls_flags(files), "--token-file", token)
    variables = {f"POLYLIN_TLS_{key.upper()}": str(path) for key, path in files.items()}
    variables |= {"POLYLIN_TLS_NAME": "localhost", "POLYLIN_TOKEN_FILE": str(token)}
    variables["POLYLIN_MASTER"] = f"{closed_port()},{master.address}"
    assert run_cli("status", env=variables).returncode == 0
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with polylin.connect() as client:
        assert works(client)
    monkeypatch.chdir(stack.folder)
    with polylin.connect([closed_port(), master.address], tls_ca=files["ca"].name) as client:
        pickled = pickle.dumps(client.preprocess(np.eye(2)))
    monkeypatch.chdir("/")
    assert pickle.loads(pickled).solve([1, 1]).converged
    with polylin.local(1) as client:
        assert works(client)


@pytest.mark.parametrize(("listen", "name"), [("[::1]", "[::1]"), ("[::1]", "localhost")])
def test_a_worker_joins_over_ipv6(stack, listen, name):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6")
    master = stack.master([], listen=f"{listen}:0")
    address = f"{name}:{master.address.rpartition(':')[2]}"
    command = [sys.executable, "-m", "polylin", "worker", "--join", address]
    with contextlib.ExitStack() as held:
        # This one chooses where to listen, and the other is told.
        choosing = held.enter_context(subprocess.Popen(command, env=clean_environment()))
        held.callback(choosing.kill)
        stack.workers(1, "--join", address)
        client = stack.connect(master)
        client.wait_for_workers(2, 20)
        assert works(client)
