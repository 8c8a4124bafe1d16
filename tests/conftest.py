import os
import re
import signal
from pathlib import Path

import pytest

import polylin
from polylin_common.machine import use_blas_threads
from tests.stack import Stack, eventually, metric, metrics_text

# Idle BLAS threads spin, and would take half the processor from the tests that run beside them.
# Nothing has imported NumPy yet.
use_blas_threads(1)

# A run in the background, or under nohup, ignores these signals, and so would every process that
# it starts. A handler is not inherited. (`preexec_fn` would fork, and gRPC may then end the child.)
for number in (signal.SIGINT, signal.SIGHUP):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)

# Seconds for a test in these folders. Whichever comes first also waits for the images to be built.
LONG_TIMEOUTS = {"deploy": 900, "kubernetes": 1800}


def pytest_collection_modifyitems(items):
    for item in items:
        if seconds := LONG_TIMEOUTS.get(item.path.parent.name):
            item.add_marker(pytest.mark.timeout(seconds))


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices, tables and graphs; see docs/development.md."""
    folder = os.environ.get("POLYLIN_TEST_DATA")
    if not folder:
        pytest.skip("POLYLIN_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def cluster():
    """Eight real workers, shared by the tests that leave them as they found them."""
    with polylin.local(workers=8) as shared:
        yield shared
        for info in shared.systems():
            shared.drop(info.name)
        eventually(lambda: not metric(shared.metrics_address, "polylin_reserved_bytes"), 15)
        assert not any(worker.shards for worker in shared.workers())


@pytest.fixture(autouse=True)
def nothing_left_running(request):
    """The shared cluster may keep a test's systems, but none of its calls."""
    shared = request.getfixturevalue("cluster") if "cluster" in request.fixturenames else None
    yield

    def at_rest():
        found = dict(re.findall(r"(?m)^polylin_(\w+) (.+)", metrics_text(shared.metrics_address)))
        idle = found["solves_running"] == found["solves_queued"] == "0.0"
        return idle and found["reserved_bytes"] == found["systems_bytes"]

    if isinstance(shared, polylin.LocalCluster):
        eventually(at_rest, 15)


@pytest.fixture
def stack(tmp_path, request):
    """Services that the test starts, breaks and restarts as it likes."""
    # The tests of operation measure memory, and so start every service as a user does.
    with Stack(tmp_path, fork=request.path.parent.name != "operation") as services:
        yield services


@pytest.fixture
def env(cluster):
    return {"POLYLIN_MASTER": cluster.address, "POLYLIN_TOKEN": cluster.token}
