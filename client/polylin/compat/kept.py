"""The process's one cluster, and the systems that are kept on it between calls."""

import atexit
import contextlib
import os
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import xxhash

import polylin
from polylin_common import machine

T = TypeVar("T")

# So many systems are kept that nobody is using.
MOST_IDLE = 4
MOST_LOCAL_WORKERS = 8


class Loan:
    """A loan is one caller's use of a kept system, whose values stay for as long as it exists."""

    def __init__(self, system: polylin.System) -> None:
        self.system, self.pid = system, os.getpid()


@dataclass(eq=False)
class _Entry:
    system: polylin.System
    # Digests of the matrix. `values` is None while it is not known which ones the system has.
    pattern: Hashable
    values: bytes | None
    # The end of a loan only empties this set, so it is safe wherever the collector may run.
    loans: weakref.WeakSet[Loan] = field(default_factory=weakref.WeakSet)
    lease: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)


class KeptSystems:
    """The systems of one process, on a cluster that is found or started on first use."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._cluster: polylin.Cluster | None = None
        # The one that was used last comes last.
        self._entries: list[_Entry] = []

    def borrow(self, matrix: Any, kind: Hashable, make: Callable[[Any], Any], solves: int) -> Loan:
        """Return a system for the problem `make(matrix)`, of a CSR matrix with sorted indices.

        `kind` must differ between problems that differ in anything but the matrix.
        """
        pattern = (kind, matrix.shape, matrix.dtype, _digest(matrix.indptr, matrix.indices))
        values = _digest(matrix.data)
        with self._lock:
            alike = [entry for entry in self._entries[::-1] if entry.pattern == pattern]
            same = next((entry for entry in alike if entry.values == values), None)
            entry = same or next((entry for entry in alike if not entry.loans), None)
            if entry:
                loan = self._lend(entry)
                if same:
                    return loan
                entry.values = None
        # Other threads go on while the cluster factors.
        if entry:
            try:
                entry.system.update(matrix)
            except polylin.UnknownSystem:
                self.forget(loan)
            else:
                entry.values = values
                return loan
        return self._add(make(matrix), pattern, values, solves)

    def forget(self, loan: Loan) -> None:
        """Note that the master no longer has this system."""
        with self._lock:
            gone = self._take([entry for entry in self._entries if entry.system is loan.system])
        _drop(gone)

    def discard_broken_cluster(self) -> bool:
        """Close a local cluster that has lost a process. Return True if the cluster is local."""
        cluster = self._cluster
        if not isinstance(cluster, polylin.LocalCluster):
            return False
        try:
            whole = all(worker.state != "unreachable" for worker in cluster.workers())
        except polylin.Unavailable:
            whole = False
        if not whole and cluster is self._cluster:
            self.close()
        return True

    def close(self) -> None:
        with self._lock:
            cluster, self._cluster = self._cluster, None
            entries = self._take(self._entries)
        # A local cluster takes its systems with it.
        if not isinstance(cluster, polylin.LocalCluster):
            _drop(entries)
        if cluster:
            cluster.close()

    def _lend(self, entry: _Entry) -> Loan:
        self._entries = [*(each for each in self._entries if each is not entry), entry]
        entry.loans.add(loan := Loan(entry.system))
        return loan

    def _add(self, problem: Any, pattern: Hashable, values: bytes, solves: int) -> Loan:
        cluster = self._connected()
        local = isinstance(cluster, polylin.LocalCluster)
        # On one machine, a second copy would only take the first one's cores.
        options: dict[str, Any] = {"stragglers": 0} if local else {"leased": True}
        self._drop_idle(keep=MOST_IDLE)
        try:
            system = cluster.preprocess(problem, solves=solves, **options)
        except (polylin.PlanRefused, polylin.LimitExceeded):
            if not self._drop_idle(keep=0):
                raise
            system = cluster.preprocess(problem, solves=solves, **options)
        entry = _Entry(system, pattern, values)
        if local:
            entry.lease.callback(system.drop)
        else:
            entry.lease.enter_context(system)
        with self._lock:
            return self._lend(entry)

    def _connected(self) -> polylin.Cluster:
        with self._lock:
            if self._cluster is None:
                if os.environ.get("POLYLIN_MASTER", "").strip():
                    self._cluster = polylin.connect()
                else:
                    self._cluster = polylin.local(min(machine.usable_cores(), MOST_LOCAL_WORKERS))
            return self._cluster

    def _drop_idle(self, keep: int) -> bool:
        """Drop all idle systems but the last few. Return True if there were any."""
        with self._lock:
            idle = [entry for entry in self._entries if not entry.loans]
            surplus = self._take(idle[: max(0, len(idle) - keep)])
        _drop(surplus)
        return bool(surplus)

    def _take(self, entries: list[_Entry]) -> list[_Entry]:
        """Take these entries off the list, and return them. The caller holds the lock."""
        self._entries = [entry for entry in self._entries if entry not in entries]
        return entries


def _drop(entries: list[_Entry]) -> None:
    for entry in entries:
        with contextlib.suppress(polylin.PolyLinError):
            entry.lease.close()


class KeptMatrix:
    """A kept matrix is a caller's handle on a system. It registers the system again if need be.

    That is so if the system was dropped, if a local cluster has died, and for a copy of the handle.
    """

    def __init__(
        self, matrix: Any, kind: Hashable, make: Callable[[Any], Any], solves: int
    ) -> None:
        """The arguments are those of `KeptSystems.borrow`. The matrix must not change."""
        self._request = (matrix, kind, make, solves)
        self._loan: Loan | None = None
        self._use(lambda system: None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the loan would not keep the system's values from being replaced."""
        return {"_request": self._request, "_loan": None}

    def solve(self, y: Any, **options: Any) -> polylin.Result:
        return self._use(lambda system: system.solve(y, **options))

    def _use(self, call: Callable[[polylin.System], T]) -> T:
        try:
            return call(self._system())
        except polylin.UnknownSystem:
            if self._loan:
                kept_systems().forget(self._loan)
        except polylin.Unavailable:
            if not kept_systems().discard_broken_cluster():
                raise
        self._loan = None
        return call(self._system())

    def _system(self) -> polylin.System:
        if not (loan := self._loan) or loan.pid != os.getpid():
            loan = self._loan = kept_systems().borrow(*self._request)
        return loan.system


def _digest(*arrays: Any) -> bytes:
    digest = xxhash.xxh3_128()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).view(np.uint8).data)
    return digest.digest()


# By process id: a forked child must not update or drop its parent's systems.
_by_process: dict[int, KeptSystems] = {}


def kept_systems() -> KeptSystems:
    return _by_process.get(os.getpid()) or _by_process.setdefault(os.getpid(), KeptSystems())


@atexit.register
def _close() -> None:
    if kept := _by_process.get(os.getpid()):
        kept.close()
