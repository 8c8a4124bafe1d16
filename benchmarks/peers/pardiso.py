"""PARDISO, the sparse direct solver of Intel's MKL, on all cores."""

import functools
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks.bench import Bench
from benchmarks.checks import Array
from benchmarks.contender import Contender, Missing
from benchmarks.peers.petsc import CORES, SET_UP_LIMIT
from benchmarks.peers.remote import Remote
from benchmarks.processes import Children, python

PARDISO = "PARDISO"


class Pardiso(Contender):
    """It reads the matrix from a file, and is handed y over a socket, as PETSc's ranks are."""

    def __init__(self, bench: Bench, path: Path, kind: str, y: Array) -> None:
        """`kind` is "definite", "symmetric" or "general"."""
        super().__init__(PARDISO)
        self._bench, self._task, self._y = bench, {"path": str(path), "kind": kind}, y
        self.process = bench.enter_context(Children())
        self._pids: list[int] = []

    @functools.cached_property
    def remote(self) -> Remote:
        try:
            self.facts["versions"] = {"MKL": metadata.version("mkl")}
        except metadata.PackageNotFoundError:
            raise Missing("pip install mkl") from None
        remote = Remote(self._bench.scratch / f"pardiso-{id(self)}")
        # Its threads would otherwise spin for 200 ms after each call, and slow the next contender.
        env = {"MKL_NUM_THREADS": str(CORES), "KMP_BLOCKTIME": "5"}
        self.process.start(python("benchmarks.peers.pardiso_node", remote.path), env)
        self.process.callback(remote.close)
        self._pids = [remote.accept(1)[0]["pid"]]
        return remote

    def set_up(self) -> None:
        self.remote.call([self._task], SET_UP_LIMIT)

    def solve(self, limit: float) -> Array:
        (reply,) = self.remote.call([{"y": self._y.tobytes()}], limit)
        return np.frombuffer(reply["x"], self._y.dtype)

    def release(self) -> None:
        self.remote.call([{}], SET_UP_LIMIT)

    def pids(self) -> list[int]:
        return self._pids
