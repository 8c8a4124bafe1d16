"""Short trials of PETSc's solvers and rank counts, so that only possible winners are raced."""

import math
import time
from collections.abc import Sequence
from typing import Any

from benchmarks.bench import Bench, give_up
from benchmarks.checks import Array, Check, WrongAnswer
from benchmarks.conditions import PEACE, QUIET, STALL, STALLS, Condition
from benchmarks.contender import CannotFinish
from benchmarks.peers.petsc import CORES, Petsc, Ranks, save_matrix
from benchmarks.peers.petsc_solvers import Solver
from benchmarks.results import Row
from benchmarks.streaks import BEATEN

PETSC = "PETSc"
# In a row, this stands in place of a condition.
TRIAL = "trial"
# A trial is the fastest of so many solves, or of two once it has taken so many seconds.
SOLVES, SECONDS = 5, 1.0


class Trials:
    """Each candidate has its own `mpirun`, so that one that is given up can be ended at once."""

    def __init__(self, bench: Bench, case: str, check: Check) -> None:
        self._bench, self._case, self._check = bench, case, check
        self._times: dict[Petsc, float] = {}

    def run(self, solvers: Sequence[Solver], matrix: Any, y: Array) -> None:
        path, saved = self._bench.scratch / "matrix.npz", False
        for solver in solvers:
            for count in sorted({1, CORES}, reverse=True) if solver.parallel else [1]:
                ranks = Ranks(self._bench, count)
                candidate = Petsc(ranks, path, y, options=solver.options)
                candidate.name = f"{PETSC} {solver.name}, {ranks}"
                if not self._bench.wants_contender(candidate.name):
                    continue
                if not saved:
                    save_matrix(path, matrix)
                    saved = True
                self._try(candidate)
                # Fewer ranks do not make multigrid several times faster, as they can MUMPS.
                if solver.multigrid and candidate not in self.finalists(STALLS):
                    break

    def finalists(self, condition: Condition) -> list[Petsc]:
        best = min(self._times.values(), default=math.inf)
        return [
            each
            for each, seconds in self._times.items()
            if seconds <= best * margin(each.ranks.count, condition)
        ]

    def close(self) -> None:
        for each in self._times:
            each.ranks.close()

    def _try(self, candidate: Petsc) -> None:
        self._bench.prepare([candidate])
        row = self._bench.row_for(self._case, candidate, TRIAL)
        try:
            if row.status == "ok":
                self._time(candidate, row)
        except (CannotFinish, WrongAnswer) as reason:
            # A solver that is too inaccurate for this matrix is one that does not apply.
            give_up(row, reason)
        self._bench.record(row)
        if row.seconds:
            self._times[candidate] = row.seconds[0]
        # Stalls have the wider margin.
        for each in {candidate, *self._times} - {*self.finalists(STALLS)}:
            each.ranks.close()

    def _time(self, candidate: Petsc, row: Row) -> None:
        reach = min(self._times.values(), default=math.inf) * margin(candidate.ranks.count, STALLS)
        # Well past what could still win, since a first solve also faults in its memory.
        limit = min(round(2 * reach + 1, 1), QUIET.limit)
        times: list[float] = []
        while len(times) < 2 or (len(times) < SOLVES and sum(times) < SECONDS):
            start = time.perf_counter()
            x = candidate.solve(limit)
            times.append(time.perf_counter() - start)
            row.facts = candidate.facts | {"error": self._check(x)}
        row.seconds.append(round(min(times), 6))
        candidate.warm = True


def margin(ranks: int, condition: Condition) -> float:
    """How many times slower than the best a candidate can be in its trial, and still win."""
    if condition.victim is None:
        return BEATEN
    # The best candidate works at least between stalls. Ranks that never waited for each other
    # would each lose only their own share of the stalls.
    return max(BEATEN, (PEACE + STALL * (1 - 1 / ranks)) / PEACE)
