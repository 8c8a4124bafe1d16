"""Images and the Compose stack, made once and removed at the end."""

import os
import secrets

import pytest

import polylin
from tests.deploy import stand_ins
from tests.deploy.engine import LABEL, ROOT, build, docker, remove_labelled
from tests.deploy.stack import Stack


@pytest.fixture(scope="session")
def run_id():
    """The prefix of every name, and the label of every image, that this run makes."""
    name = f"polylin-test-{secrets.token_hex(4)}"
    yield name
    remove_labelled(name)
    for kind in ("network", "volume"):
        assert not docker(kind, "ls", "--quiet", "--filter", f"name={name}")


@pytest.fixture(scope="session")
def base_image(run_id):
    if given := os.environ.get("BASE_IMAGE"):
        return build(f"{run_id}-base", "-", stdin=f"FROM {given}\nLABEL {LABEL}={run_id}\n")
    return stand_ins.python_base(f"{run_id}-base", run_id)


@pytest.fixture(scope="session")
def image(run_id, base_image):
    return build(run_id, "--build-arg", f"BASE_IMAGE={base_image}", ROOT)


@pytest.fixture(scope="session")
def running_stack(run_id, base_image, image):
    """`image` is there to fill the cache, or Compose would build it once for each service."""
    stack = Stack(run_id, base_image, stand_ins.prometheus(f"{run_id}-prometheus", base_image))
    try:
        stack.compose("up", "--detach", "--wait")
        yield stack
    finally:
        print(stack.compose("logs", "--tail", "50", "master"))
        stack.compose("--profile", "*", "down", "--volumes")


@pytest.fixture
def stack(running_stack):
    """The stack with its 8 workers, whatever the test before did to them."""
    running_stack.compose("up", "--detach", "--no-recreate")
    running_stack.await_workers(8)
    return running_stack


@pytest.fixture
def cluster(stack):
    with polylin.connect(stack.address) as cluster:
        yield cluster
        for system in cluster.systems():
            cluster.drop(system.name)
