"""A method and its workers in one process, with no sockets."""

import numpy as np

from polylin_common.records import PlanOptions, SolveOptions
from polylin_common.schemes.base import RightHandSide
from polylin_master.drivers import Job, judge
from polylin_master.drivers.solver import Solver
from polylin_master.drivers.trial import Demand, Trial
from polylin_master.methods.copies import plan_of_copies
from polylin_master.rounds.round import Blame, Pause, Reply, Steps
from tests.reference import build_method, load_kernel


class Workers:
    """One kernel for each part. `lie(operation, slot, reply)` may alter replies until blamed."""

    def __init__(self, matrix, method="direct", parts=1, lie=None, **problem):
        self.method, self.lie = build_method(matrix, method=method, **problem), lie
        self.suspects, self.blamed = [], []
        plan = plan_of_copies(PlanOptions(), parts, 0, 1)
        self.scheme = self.method.scheme(plan, self.method.arrange(plan, None))
        self.kernels = [load_kernel(self.scheme, slot) for slot in range(parts)]
        with np.errstate(all="ignore"):
            self.solver = self._set_up(self.method.solver(self.scheme))

    def _set_up(self, solver):
        return solver if isinstance(solver, Solver) else self.run(solver)

    def trial(self, demand=Demand.NOTHING):
        return self.run(Trial(demand).run(self.solver, self.solver.findings, None, lambda: 0))

    def run(self, driver):
        result = None
        try:
            with np.errstate(all="ignore"):
                while True:
                    step, result = driver.send(result), None
                    if isinstance(step, Pause):
                        continue
                    if isinstance(step, Blame):
                        result = self._blame([reply.slot for reply in step.replies])
                    elif isinstance(step, Steps):
                        result = self._steps(step)
                    else:
                        result = [self._reply(step, slot) for slot in range(len(self.kernels))]
        except StopIteration as stop:
            return stop.value

    def _blame(self, slots):
        """Each part has one other copy, which is honest."""
        repeat = bool(slots) and not self.suspects
        self.blamed += [] if slots else self.suspects
        self.suspects, self.lie = slots if repeat else [], None
        return repeat

    def _steps(self, steps):
        prepared = [
            steps.source
            and kernel.prepare(
                RightHandSide(steps.source.name, self.scheme.source_for(slot, steps.source))
            )
            for slot, kernel in enumerate(self.kernels)
        ]
        return np.vstack(
            [
                k.run(steps.operation, steps.x, p)
                for k, p in zip(self.kernels, prepared, strict=True)
            ]
        )

    def _reply(self, call, slot):
        kernel, scheme, source = self.kernels[slot], self.scheme, call.source
        prepared = source and kernel.prepare(
            RightHandSide(source.name, scheme.source_for(slot, source))
        )
        x = None if call.x is None else scheme.x_for(slot, call.x, 1)
        values = kernel.run(call.operation, x, prepared)
        assert values.shape == (call.reply_rows(scheme, slot), call.operation.columns)
        if self.lie:
            self.lie(call.operation.name, slot, values)
        return Reply(values, slot, None)

    def solve(self, y, transposed=False, **options):
        solver = self._set_up(self.solver.transposed()) if transposed else self.solver
        with np.errstate(all="ignore"):
            y = np.asarray(y, solver.problem.dtype)
            job = Job(solver, y.reshape(len(y), -1), None, SolveOptions(**options))
            report = self.run(judge(job, solver.findings))
            return report, solver.answer(job.z).reshape(-1, *y.shape[1:])
