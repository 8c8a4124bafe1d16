"""PageRank by Gauss-Seidel sweeps. Each copy holds the whole graph, so a solve is one round."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.kernels import MAX_SWEEPS, Operation
from polylin_common.schemes.base import RightHandSide, Scheme, Shard
from polylin_common.schemes.replicated import ROW_WORK
from polylin_master.drivers.job import Job
from polylin_master.drivers.refinement import Correction, refinement
from polylin_master.drivers.solver import Solver
from polylin_master.methods.base import Forecast
from polylin_master.methods.whole import WholeSolves, beside
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem
from polylin_master.problems.pagerank import PageRank, normalized, starting_ranks
from polylin_master.rounds.round import Call, Reply, Rounds
from polylin_master.verdict.base import Finding
from polylin_master.verdict.residual import ResidualVerdict

# Above this, a graph that mixes slowly needs a Krylov method.
MOST_DAMPING = 0.99
# The workers aim this far inside the tolerance.
MARGIN, HUB_MARGIN = 0.99, 0.1


class Sweeps(WholeSolves):
    """The method `sweeps`: a worker returns finished ranks, and the master checks them."""

    name = "sweeps"
    kernel = "sweeps"
    problem: PageRank

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if problem.options.damping > MOST_DAMPING:
            return None
        method = built()
        return Forecast(0.1 + 1e-7 * method.problem.walk.nnz, method.workload(0))

    def workload(self, memory: int) -> Workload:
        problem = self.problem
        nbytes, sweeps = 16 * problem.walk.nnz, problem.expected_steps / 2
        work = sweeps * (nbytes + 2 * ROW_WORK * problem.rows)
        kept = nbytes + 24 * problem.rows
        return self.workload_of(kept, 3 * kept, work)

    def shard(self) -> Shard:
        walk = self.problem.walk
        arrays = {"sizes": np.array(walk.shape[:1], np.int64), "jumps": self.problem.jumps[:, None]}
        parts = {name: getattr(walk, name) for name in ("data", "indices", "indptr")}
        return Shard.of(self.kernel, arrays | parts)

    def solver(self, scheme: Scheme) -> Solver:
        return Solver(
            self.problem,
            partial(refinement, self.name, self._correct),
            start=lambda y, x0: y if x0 is None else starting_ranks(y, x0),
            answer=normalized,
            own_verdict=partial(_Verdict, self.problem, answer=normalized),
        )

    def _correct(self, job: Job, residual: Array, columns: Array) -> Rounds[Correction]:
        problem, tolerance = self.problem, job.tolerance[columns]
        # By way of a hub, rank takes two sweeps to arrive, and the hub's error adds to the rest.
        damping = problem.damping**0.5 if problem.has_hub else problem.damping
        goals = MARGIN * tolerance * (HUB_MARGIN if problem.has_hub else 1)
        most = min(max(200, math.ceil(10 / (1 - damping))), MAX_SWEEPS, job.steps_left)
        y = normalized(job.y if len(columns) == job.y.shape[1] else job.y[:, columns])
        x = None if job.from_zero else problem.with_hub(normalized(job.z[:, columns]))
        operation = Operation("sweeps", (most, *goals.tolist()), len(columns), True)
        source = RightHandSide("b", problem.restarts(y))
        replies = yield from job.run(
            Call(operation, [len(source.values) + 1], x, source, by_column=True)
        )
        values = beside(replies)
        job.iterations += int(np.clip(np.nan_to_num(values[-1].max()), 1, most))
        # Sweeps are sure to get this far.
        sure = np.maximum(tolerance, 4 * damping**most / (1 - damping)) + 1e-11
        return Correction(values[: len(y)], partial(self._wrong, y, sure, replies), replaces=True)

    def _wrong(self, y: Array, sure: Array, replies: list[Reply]) -> list[Reply]:
        found = self.problem.residual(self.problem.ranks(beside(replies)), y)[1]
        return self.authors_of(~(found <= sure), replies)


class _Verdict(ResidualVerdict):
    """The usual verdict, for a solve that starts from y and not from zero."""

    def at_zero(self) -> tuple[Array, Finding]:
        """The default start is not zero, so it cannot pass unseen. No residual is above 2."""
        unseen = self._of_zero(np.zeros(self._y.shape[1], bool), False)
        return self._y, replace(unseen, plain=2 * self.reference, scaled=2 * self.reference)
