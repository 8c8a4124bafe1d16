"""Starting processes, and signalling only those that were started here."""

import contextlib
import os
import select
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parent.parent
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# A process under SIGSTOP could never notice by itself that the harness was killed.
_DIES_WITH_US = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []


def python(module: str, *arguments: object) -> list[str]:
    return [sys.executable, "-m", module, *map(str, arguments)]


class Children(contextlib.ExitStack):
    """Processes that end with the block, the last started first."""

    def start(
        self, command: Sequence[str], env: Mapping[str, str] | None = None, **options: Any
    ) -> subprocess.Popen[str]:
        process = subprocess.Popen(
            [*_DIES_WITH_US, *command],
            cwd=ROOT,
            env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            text=True,
            **options,
        )
        self.callback(_end, process)
        return process


def _end(process: subprocess.Popen[str]) -> None:
    with process:
        # SIGTERM first, which lets mpirun take its ranks and their shared memory with it.
        process.terminate()
        process.send_signal(signal.SIGCONT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        process.kill()


def first_line(process: subprocess.Popen[str], limit: float = 120) -> str:
    """What a child prints when it is ready."""
    ready, _, _ = select.select([process.stdout], [], [], limit)
    line = process.stdout.readline().strip() if ready else ""
    if not line:
        raise RuntimeError(f"no word from: {' '.join(process.args)}")
    return line


def own(pids: Iterable[int]) -> list[psutil.Process]:
    """Handles that are safe to signal: they descend from the harness, and notice a reused pid."""
    found = []
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if os.getpid() not in (parent.pid for parent in process.parents()):
                raise ValueError(f"process {pid} was not started by the benchmarks")
            found.append(process)
    return found


def with_children(process: psutil.Process) -> list[psutil.Process]:
    """The process and its descendants, which would share the fate of its machine."""
    with contextlib.suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return [process]


def send(processes: Iterable[psutil.Process], number: signal.Signals) -> None:
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


@contextlib.contextmanager
def stopped(*processes: psutil.Process) -> Iterator[None]:
    send(processes, signal.SIGSTOP)
    try:
        yield
    finally:
        send(processes, signal.SIGCONT)
