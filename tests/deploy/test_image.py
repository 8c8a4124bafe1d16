"""The Dockerfile, and the image that it builds."""

import json
import sys
import time
from pathlib import Path

import pytest
from packaging.utils import canonicalize_name

from tests.deploy.engine import ROOT, container, docker, eventually, inspect, run

CONFINED = ["--read-only", "--cap-drop=ALL", "--network=none"]
MASTER = ["master", "--workers=127.0.0.1:7071", "--state-dir=/var/lib/polylin"]


def python(image, code):
    return docker("run", "--rm", *CONFINED, "--entrypoint=python", image, "-c", code)


def test_the_dockerfile_passes_hadolint():
    assert run(Path(sys.executable).with_name("hadolint"), ROOT / "Dockerfile") == ""


def test_it_does_not_run_as_root(image):
    assert python(image, "import os; print(os.getuid(), os.getgid())") == "10001 10001"


def test_every_package_is_the_pinned_one(image):
    def pins(text):
        lines = [line.split("==") for line in text.splitlines() if "==" in line]
        return {(canonicalize_name(name), version) for name, version in lines}

    listing = "from importlib.metadata import distributions as d\n"
    listing += "for each in d(): print(f'{each.name}=={each.version}')"
    unpinned = pins(python(image, listing)) - pins((ROOT / "constraints.txt").read_text())
    assert [name for name, _ in unpinned] == ["polylin"]


def test_it_adds_little_beyond_numpy_and_scipy(image, base_image):
    size, base = map(int, docker("inspect", "--format={{.Size}}", image, base_image).split())
    assert size - base < 250e6


@pytest.mark.parametrize("command", [MASTER, ["worker"]], ids=["master", "worker"])
def test_a_service_turns_healthy_and_stops_promptly(image, command):
    options = [*CONFINED, "--volume=/var/lib/polylin", "--health-interval=1s"]
    with container(*options, image, *command) as service:

        def healthy():
            assert inspect(service)["State"]["Health"]["Status"] == "healthy"

        eventually(healthy)
        started = time.monotonic()
        docker("stop", service)
        assert time.monotonic() - started < 5
        assert inspect(service)["State"]["ExitCode"] == 0


def test_the_health_check_fails_without_a_service(image):
    options = ["--health-interval=1s", "--health-start-period=1ms", "--health-retries=1"]
    with container(*CONFINED, *options, "--entrypoint=sleep", image, "120") as idle:

        def unhealthy():
            assert inspect(idle)["State"]["Health"]["Status"] == "unhealthy"

        eventually(unhealthy)


def test_it_solves_alone_on_a_local_cluster(image):
    solve = ["solve", "gallery:poisson:16", "--local=2", "--json"]
    report = json.loads(docker("run", "--rm", *CONFINED, "--tmpfs=/tmp", image, *solve))
    assert report["residual"] <= 1e-8
