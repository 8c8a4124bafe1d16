"""One Kubernetes node for all of these tests, which is removed at the end."""

import signal

import pytest

from tests.kubernetes.node import Node

# This is the name in deploy/kubernetes/kustomization.yaml, so that the file works unedited.
IMAGE = "registry.example.com/polylin:0.1.0"
# The seconds that clients waited: by what was done, and then by "plain" or "TLS".
waits = {}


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


@pytest.fixture(scope="session")
def publish():
    """A function that notes a measured wait, for the table at the end. No test asserts one."""

    def note(what, security, seconds):
        waits.setdefault(what, {})[security] = seconds

    return note


def pytest_terminal_summary(terminalreporter):
    if waits:
        terminalreporter.section("the waits, for docs/benchmarks.md")
        terminalreporter.line("| seconds | plain | with TLS |\n| --- | --- | --- |")
    for what, found in waits.items():
        cells = (f"{found[each]:.2f}" if each in found else "" for each in ("plain", "TLS"))
        terminalreporter.line(f"| {what} | {' | '.join(cells)} |")
