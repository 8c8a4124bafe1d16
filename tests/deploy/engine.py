"""Running commands, Docker's above all, and waiting for what they start."""

import contextlib
import json
import os
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Images inherit this label from the base image, and containers from their image.
LABEL = "polylin.test"


def run(*command, env=None, stdin=None, timeout=300):
    """The output of a command that must succeed."""
    command = [str(part) for part in command]
    done = subprocess.run(
        command, env=env, input=stdin or "", capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done.stdout.strip()


def docker(*arguments, **options):
    return run("docker", *arguments, env=environment(), **options)


def environment():
    # The classic builder needs no plugin and never looks a local base image up in a registry.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("POLYLIN_", "COMPOSE_"))}
    return kept | {"DOCKER_BUILDKIT": "0"}


def build(tag, *arguments, **options):
    docker("build", "--force-rm", "--tag", tag, *arguments, timeout=600, **options)
    return tag


def remove_labelled(run_id):
    """Remove every container and image that has this run's label."""
    ours = ("--filter", f"label={LABEL}={run_id}")

    def remove():
        for leftover in docker("ps", "--all", "--quiet", *ours).split():
            docker("rm", "--force", "--volumes", leftover)
        docker("image", "prune", "--all", "--force", *ours)
        assert not docker("images", "--all", "--quiet", *ours)

    # The engine may still be winding up an interrupted build, or pruning for another run.
    eventually(remove)


def inspect(container):
    return json.loads(docker("container", "inspect", container))[0]


@contextlib.contextmanager
def container(*arguments):
    identifier = docker("create", *arguments)
    try:
        docker("start", identifier)
        yield identifier
    finally:
        # pytest shows this only when a test fails.
        subprocess.run(["docker", "logs", "--tail", "20", identifier], timeout=60)
        docker("rm", "--force", "--volumes", identifier)


def published(container, port):
    return docker("port", container, port)


def free_ports(count):
    with contextlib.ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def eventually(check, *tolerated, seconds=60):
    """Repeat `check` until its assertions hold, and return what it returns."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return check()
        except (AssertionError, *tolerated):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.5)
