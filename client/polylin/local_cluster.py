"""A cluster of real processes on this machine."""

import contextlib
import json
import os
import secrets
import selectors
import signal
import subprocess
import sys
import tempfile
import weakref
from os import PathLike
from typing import IO, Any

from polylin.cluster import Cluster
from polylin.connection import Connection
from polylin_common import machine
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.security import Security

MAX_WORKERS = 512
START_SECONDS = 120
STOP_SECONDS = 5
# The workers together may fill this share of the machine's memory with shards.
MEMORY_SHARE = 0.6


def local(
    workers: int = 8,
    *,
    worker_memory: int | None = None,
    state_dir: str | PathLike[str] | None = None,
) -> "LocalCluster":
    """Start a master and workers on loopback, behind a random token.

    They end when the cluster is closed, when nothing refers to it or to its systems, and by
    themselves if this process dies. Systems end with them, unless there is a `state_dir`.
    """
    if not 0 <= workers <= MAX_WORKERS:
        raise InvalidInput(f"a local cluster has at most {MAX_WORKERS} workers, not {workers}")
    return LocalCluster(workers, worker_memory, state_dir)


class _Owner:
    pass


class LocalCluster(Cluster):
    def __init__(
        self, workers: int, worker_memory: int | None, state_dir: str | PathLike[str] | None
    ) -> None:
        self.token = secrets.token_urlsafe(24)
        self._processes: list[subprocess.Popen[bytes]] = []
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError:
            raise Unavailable(
                "a local cluster needs a temporary folder that it can write to; set TMPDIR to one"
            ) from None
        # Systems hold the connection and that holds this, so the processes end with the last user.
        owner, channels = _Owner(), list[Any]()
        self._stop = weakref.finalize(
            owner, _stop, channels, self._processes, self._log, os.getpid()
        )
        memory = worker_memory or int(machine.memory_limit() * MEMORY_SHARE / max(1, workers))
        try:
            started = [self._start("worker", "--memory", str(memory)) for _ in range(workers)]
            self.worker_addresses: list[str] = [self._ready(each)["address"] for each in started]
            flags = ["--workers", ",".join(self.worker_addresses), "--metrics", "127.0.0.1:0"]
            if state_dir is not None:
                flags += ["--state-dir", os.fspath(state_dir)]
            master = self._start("master", *flags)
            ports = self._ready(master)
            self.worker_pids = [each.pid for each in started]
            self.master_pid = master.pid
            self.metrics_address: str = ports["metrics"]
            # Nobody would restart this master, so waiting for it is pointless.
            super().__init__(Connection(ports["address"], Security(self.token), retry=False))
            self._connection.owner = owner
            channels += self._connection.channels
            self.wait_for_workers(workers)
        except BaseException:
            self._stop()
            raise

    def close(self) -> None:
        super().close()
        self._stop()

    def _start(self, service: str, *flags: str) -> subprocess.Popen[bytes]:
        # A new interpreter, not a fork: gRPC does not survive one, and this needs no main guard.
        command = [sys.executable, "-P", "-m", "polylin", service, "--listen", "127.0.0.1:0"]
        command += ["--parent-pid", str(os.getpid()), "--log-level", "error", *flags]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("POLYLIN_")}
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment | {"POLYLIN_TOKEN": self.token},
            # Ctrl-C in a terminal or notebook is for the solve, not for the cluster.
            process_group=0,
        )
        self._processes.append(process)
        return process

    def _ready(self, process: subprocess.Popen[bytes]) -> dict[str, Any]:
        assert process.stdout
        with process.stdout, selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            if selector.select(START_SECONDS) and (line := process.stdout.readline()):
                return json.loads(line)
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines() or ["no message"]
        raise Unavailable(f"the local cluster did not start: {lines[-1].removeprefix('error: ')}")


def _stop(
    channels: list[Any], processes: list[subprocess.Popen[bytes]], log: IO[bytes], owner: int
) -> None:
    if os.getpid() != owner:
        return
    for channel in channels:
        channel.close()
    # The master goes last. gRPC closes a channel in the background, and prints to the user's
    # terminal if the server says goodbye first.
    _end(processes[:-1])
    _end(processes[-1:])
    log.close()


def _end(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.terminate()
        process.send_signal(signal.SIGCONT)
    for process in processes:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
        process.kill()
        process.wait()
        if process.stdout:
            process.stdout.close()
