"""PETSc on Open MPI, from conda-forge's packages."""

import functools
import os
import shutil
import subprocess
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.bench import Bench
from benchmarks.checks import Array
from benchmarks.contender import CannotFinish, Contender, Missing
from benchmarks.peers.remote import Message, Remote
from benchmarks.processes import ONE_THREAD, ROOT, Children

INSTALL = "make .venv/petsc"
CORES = len(os.sched_getaffinity(0))
SET_UP_LIMIT = 120
# A conda environment with petsc4py, SciPy and Open MPI.
_PROGRAMS = Path(os.environ.get("POLYLIN_PETSC") or ROOT / ".venv/petsc") / "bin"
_PYTHON = [str(_PROGRAMS / "python"), "-I"]
# mpirun listens on every interface whatever it is told, so it gets a network that has only one.
_PRIVATE_NETWORK = [
    *("unshare", "--net", "--map-root-user"),
    *("sh", "-c", 'ip link set lo up && exec "$@"', "sh"),
]


def _succeeds(command: list[str], env: dict[str, str]) -> bool:
    if not shutil.which(command[0]):
        return False
    return not subprocess.run(command, env=os.environ | env, capture_output=True).returncode


@functools.cache
def _environment() -> dict[str, str]:
    env = ONE_THREAD | {"PATH": os.pathsep.join([str(_PROGRAMS), os.environ["PATH"]])}
    if not _succeeds([*_PYTHON, "-c", "import petsc4py, scipy"], env):
        raise Missing(INSTALL)
    return env


def save_matrix(path: Path, matrix: Any) -> None:
    """Write a sparse matrix for a peer to read."""
    # PETSc's LU and PARDISO need every diagonal entry to be stored, even a zero.
    entries, diagonal = matrix.tocoo(), np.arange(matrix.shape[0])
    places = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    values = np.append(entries.data, np.zeros(len(diagonal)))
    # The older matrix class picks the 32-bit indices that both take.
    sp.save_npz(path, sp.csr_matrix((values, places), matrix.shape), compressed=False)


class Ranks(Children):
    """One `mpirun`, started on first use, that can hold several problems."""

    def __init__(self, bench: Bench, count: int, own_cores: bool = False) -> None:
        super().__init__()
        bench.push(self)
        self._bench, self.count, self._own_cores = bench, count, own_cores
        self.greetings: list[Message] = []

    def __str__(self) -> str:
        return f"{self.count} rank{'s' * (self.count > 1)}"

    @functools.cached_property
    def remote(self) -> Remote:
        env = _environment()
        remote = Remote(self._bench.scratch / f"mpi-{id(self)}")
        crowded = self.count > CORES
        command = [
            *(_PRIVATE_NETWORK if _succeeds([*_PRIVATE_NETWORK, "true"], {}) else []),
            *("mpirun", "--allow-run-as-root", "--oversubscribe", "-n", str(self.count)),
            *("--bind-to", "none" if crowded else "hwthread"),
            *("--mca", "mpi_yield_when_idle", str(int(crowded))),
            *("--mca", "pml", "ob1", "--mca", "btl", "self,sm"),
            # Told to end, mpirun would otherwise pause for a second between its signals.
            *("--prtemca", "odls_base_sigkill_timeout", "0"),
            *(*_PYTHON, str(Path(__file__).with_name("petsc_rank.py")), str(remote.path)),
        ]
        # PETSc's own handler would print a page for every rank that is told to end.
        self.start(command, env | {"PETSC_OPTIONS": "-no_signal_handler"})
        self.callback(remote.close)
        try:
            self.greetings = remote.accept(self.count)
        except (EOFError, OSError):
            raise CannotFinish("the ranks did not start") from None
        if self._own_cores:
            self._bench.quotas.hold(greeting["pid"] for greeting in self.greetings)
        return remote


class Petsc(Contender):
    """Rows are split evenly. Each rank is handed its part of y and hands back its part of x."""

    def __init__(self, ranks: Ranks, path: Path, y: Array, family: str = "PETSc", **task: object):
        """`task` is `steps` for a dense .npy file, or KSP `options` for a sparse .npz file."""
        super().__init__(f"{family}, {ranks}", family)
        self.ranks, self._y = ranks, y
        self._task = {"key": id(self), "path": str(path), **task}
        bounds = [len(y) * rank // ranks.count for rank in range(ranks.count + 1)]
        self._parts = [slice(*pair) for pair in pairwise(bounds)]

    def set_up(self) -> None:
        remote = self.ranks.remote
        start = time.perf_counter()
        remote.call([self._task | {"rows": rows} for rows in self._parts], SET_UP_LIMIT)
        self.facts["set_up_seconds"] = time.perf_counter() - start
        self.facts["versions"] = {"PETSc": self.ranks.greetings[0]["version"]}

    def solve(self, limit: float) -> Array:
        messages = [{"key": id(self), "y": self._y[rows].tobytes()} for rows in self._parts]
        replies = self.ranks.remote.call(messages, limit)
        if "iterations" in replies[0]:
            self.facts["iterations"] = replies[0]["iterations"]
        return np.frombuffer(b"".join(reply["x"] for reply in replies))

    def release(self) -> None:
        self.ranks.remote.call([{"key": id(self)}] * len(self._parts), SET_UP_LIMIT)

    def pids(self) -> list[int]:
        return [greeting["pid"] for greeting in self.ranks.greetings]
