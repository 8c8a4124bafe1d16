"""One Kubernetes node for all of these tests, which is removed at the end."""

import signal

import pytest

from tests.deploy.engine import ROOT
from tests.kubernetes.node import Node

# This is the name in deploy/kubernetes/kustomization.yaml, so that the file works unedited.
IMAGE = "registry.example.com/polylin:0.1.0"


def pytest_collection_modifyitems(items):
    # Whichever test comes first also waits for the node and the images.
    for item in items:
        if item.path.is_relative_to(ROOT / "tests/kubernetes"):
            item.add_marker(pytest.mark.timeout(1800))


@pytest.fixture(scope="session")
def node():
    """The running node, which does not yet have the project's image."""
    # pytest tidies up after Ctrl-C, and this makes it do so after SIGTERM too.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Node() as running:
            yield running
    finally:
        signal.signal(signal.SIGTERM, previous)


@pytest.fixture(scope="session")
def image(node):
    """The name under which the node has the project's image, built from the work tree."""
    node.import_image(node.build_image(), IMAGE)
    return IMAGE
