"""Dask actors, one for each worker, which the driver calls without the scheduler."""

import contextlib
import importlib.util
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import Popen

import numpy as np

from benchmarks.bench import Bench
from benchmarks.checks import Array
from benchmarks.contender import Contender, Missing
from benchmarks.peers.remote import Remote
from benchmarks.processes import ONE_THREAD, first_line, own, python, send


class DaskActors(Contender):
    def __init__(self, bench: Bench, workers: int, path: Path, y: Array) -> None:
        super().__init__(f"Dask, {workers} workers", "Dask")
        self._bench, self._count, self._path, self._y = bench, workers, path, y
        self._workers: list[Popen[str]] = []

    def set_up(self) -> None:
        if not importlib.util.find_spec("distributed"):
            raise Missing("pip install '.[bench]'")
        scheduler = self._start("scheduler")
        address = first_line(scheduler)
        self._workers = [self._start("worker", address) for _ in range(self._count)]
        names = [first_line(worker) for worker in self._workers]
        self._remote = Remote(self._bench.scratch / f"dask-{id(self)}")
        driver = self._start("driver", address, self._remote.path, self._path, *names)
        self._bench.callback(self._remote.close)
        self.facts["versions"] = {"Dask": self._remote.accept(1)[0]["version"]}
        self._processes = own(each.pid for each in (scheduler, driver, *self._workers))
        send(self._processes, signal.SIGSTOP)

    def _start(self, *arguments: object) -> Popen[str]:
        env = ONE_THREAD | {"DASK_TEMPORARY_DIRECTORY": str(self._bench.scratch)}
        return self._bench.start(python("benchmarks.peers.dask_node", *arguments), env)

    @contextlib.contextmanager
    def awake(self) -> Iterator[None]:
        """An idle Dask cluster keeps ticking, so it is stopped while others are timed."""
        send(self._processes, signal.SIGCONT)
        try:
            # Its overdue heartbeats are not charged to the sample.
            time.sleep(0.1)
            yield
        finally:
            send(self._processes, signal.SIGSTOP)

    def solve(self, limit: float) -> Array:
        return np.frombuffer(self._remote.call([{"y": self._y.tobytes()}], limit)[0]["x"])

    def pids(self) -> list[int]:
        return [worker.pid for worker in self._workers]
