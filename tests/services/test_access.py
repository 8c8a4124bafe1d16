import grpc
import numpy as np
import pytest
import trustme

import polylin
from polylin_proto.v1 import worker_pb2
from polylin_proto.v1.worker_pb2_grpc import WorkerStub
from tests.stack import closed_port, eventually, run_cli


def issue(folder, name):
    """The files of a new authority, and of its certificate for localhost."""
    authority, files = (
        trustme.CA(),
        {key: folder / f"{name}.{key}" for key in ("ca", "cert", "key")},
    )
    certificate = authority.issue_cert("localhost")
    authority.cert_pem.write_to_path(files["ca"])
    certificate.cert_chain_pems[0].write_to_path(files["cert"])
    certificate.private_key_pem.write_to_path(files["key"])
    return files


def tls_flags(files, prefix="--tls-"):
    return [word for key, path in files.items() for word in (prefix + key, path)]


def by_name(service):
    return service.address.replace("127.0.0.1", "localhost")


def works(client):
    return client.preprocess(2 * np.eye(2)).solve([2, 2]).x == pytest.approx(1)


def test_tokens_guard_both_links_and_never_reach_a_log(stack):
    token_file = stack.folder / "token"
    token_file.write_text("for-clients\n")
    (right,) = stack.workers(1, "--log-level", "debug", env={"POLYLIN_TOKEN": "for-workers"})
    (wrong,) = stack.workers(1, env={"POLYLIN_TOKEN": "for-others"})
    flags = ("--token-file", token_file, "--log-level", "debug")
    master = stack.master([right, wrong], *flags, env={"POLYLIN_WORKER_TOKEN": "for-workers"})
    for token in ("", "for-workers", "for-client"):
        with pytest.raises(polylin.AccessDenied):
            polylin.connect(master.address, token=token)
    client = stack.connect(master, token="for-clients")
    assert works(client)
    assert "token" in next(w.detail for w in client.workers() if w.address == wrong.address)
    with grpc.insecure_channel(right.address) as channel, pytest.raises(grpc.RpcError) as caught:
        next(WorkerStub(channel).Rounds(iter([worker_pb2.RoundsRequest()])))
    assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED
    assert run_cli("health", master.address).returncode == 0
    assert not any("for-" in service.log.read_text() for service in stack.services)


def test_mutual_tls_on_both_links(stack):
    ours, theirs, probes = issue(stack.folder, "ours"), issue(stack.folder, "theirs"), closed_port()
    (worker,) = stack.workers(1, *tls_flags(ours))
    (impostor,) = stack.workers(1, *tls_flags(theirs | {"ca": ours["ca"]}))
    flags = [*tls_flags(ours), *tls_flags(ours, "--worker-tls-"), "--health", probes]
    master = stack.master([by_name(worker), by_name(impostor)], *flags)
    for files in ({}, {"ca": ours["ca"]}, theirs | {"ca": ours["ca"]}, ours | {"ca": theirs["ca"]}):
        with pytest.raises(polylin.Unavailable):
            polylin.connect(
                by_name(master), retry=False, **{f"tls_{k}": v for k, v in files.items()}
            )
    client = stack.connect(master, tls_name="localhost", **{f"tls_{k}": v for k, v in ours.items()})
    assert works(client)
    states = {info.address: info.state for info in client.workers()}
    assert states == {worker.address: "alive", impostor.address: "unreachable"}
    assert run_cli("health", probes).returncode == 0


def test_tls_with_a_token_from_the_command_line(stack):
    files, env = issue(stack.folder, "ours"), {"POLYLIN_TOKEN": "secret"}
    serve = tls_flags({key: files[key] for key in ("cert", "key")})
    (worker,) = stack.workers(1, *serve, env=env)
    flags = ("--worker-tls-ca", files["ca"], "--worker-tls-name", "localhost")
    master = stack.master([worker], *serve, *flags, env=env)
    command = ("status", "--master", by_name(master), "--tls-ca", files["ca"])
    eventually(lambda: "alive" in run_cli(*command, env=env).stdout)
    assert run_cli(*command).returncode == 3


@pytest.mark.parametrize("service", ["master", "worker"])
def test_listening_beyond_loopback_needs_authentication(service):
    done = run_cli(service, "--listen", "0.0.0.0:0", "--metrics", "off")
    assert done.returncode == 2
    assert "--insecure" in done.stderr


def test_unusable_credentials_are_named(tmp_path):
    ours, theirs = issue(tmp_path, "ours"), issue(tmp_path, "theirs")
    (tmp_path / "empty").touch()
    for flags, cause in (
        (tls_flags(ours | {"key": theirs["key"]}), "ours.cert"),
        (["--tls-ca", tmp_path / "missing"], "missing"),
        (["--token-file", tmp_path / "empty"], "is empty"),
    ):
        done = run_cli("worker", "--listen", "127.0.0.1:0", *flags)
        assert (done.returncode, cause in done.stderr) == (2, True)
