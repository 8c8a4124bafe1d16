"""Starting the processes of a local cluster. This imports little, so that it can come first."""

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

from polylin_common import machine
from polylin_common.errors import InvalidInput, Unavailable
from polylin_common.units import parse_bytes

MAX_WORKERS = 512
START_SECONDS, STOP_SECONDS = 120, 15


class Launch:
    """The processes end with `stop`, or with the last reference to this."""

    def __init__(
        self, workers: int, memory: int | None = None, state_dir: str | PathLike[str] | None = None
    ) -> None:
        if not 0 <= workers <= MAX_WORKERS:
            raise InvalidInput(f"a local cluster has at most {MAX_WORKERS} workers, not {workers}")
        if not hasattr(os, "fork"):
            raise Unavailable("a local cluster needs Linux; connect to a master that runs there")
        self.token = secrets.token_urlsafe(24)
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError:
            raise Unavailable(
                "a local cluster needs a temporary folder that it can write to; set TMPDIR to one"
            ) from None
        arguments = [
            os.getpid(),
            int(workers),
            memory and parse_bytes(str(memory)),
            state_dir and os.fspath(state_dir),
        ]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("POLYLIN_")}
        environment["PYTHONPATH"] = machine.python_path()
        # A new interpreter, not a fork: gRPC does not survive one, and this needs no main guard.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "polylin.launcher", json.dumps(arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={"GRPC_VERBOSITY": "NONE", **environment, "POLYLIN_TOKEN": self.token},
            # Ctrl-C in a terminal or notebook is for the solve, not for the cluster.
            process_group=0,
        )
        self.stop = weakref.finalize(self, _stop, self._process, self._log, os.getpid())

    def services(self) -> dict[str, Any]:
        """Wait for the addresses and process ids of the "master" and the "workers"."""
        output = self._process.stdout
        assert output
        with output, selectors.DefaultSelector() as selector:
            selector.register(output, selectors.EVENT_READ)
            if selector.select(START_SECONDS) and (line := output.readline()):
                return json.loads(line)
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines() or ["no message"]
        raise Unavailable(f"the local cluster did not start: {lines[-1]}")


def _stop(process: subprocess.Popen[bytes], log: IO[bytes], owner: int) -> None:
    if os.getpid() == owner:
        with process, log:
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
