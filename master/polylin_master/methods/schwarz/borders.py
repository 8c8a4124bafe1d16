"""Solving for the border values by GMRES, and checking the workers' replies on the way.

If every part solves with the border values g, the values that they share are T g + c. The
solution has g = T g + c, so GMRES solves (I - T) g = c. One round gives c, one gives each product
with T, and the last gives x.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.kernels import Operation
from polylin_common.operators import panels
from polylin_common.schemes.base import RightHandSide
from polylin_master.drivers.gmres import gmres, widest
from polylin_master.drivers.job import Job
from polylin_master.drivers.lockstep import in_lockstep
from polylin_master.drivers.recurrence import Goal
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.schwarz.overlaps import Overlaps, Part
from polylin_master.numerics.measures import absolute_product, column_norms
from polylin_master.rounds.round import Call, Reply, Rounds, checked

# The parts disagree about the border values by about as much as the equations near them are off,
# if those are short. GMRES aims this far below that, and much further if that has not been enough.
MARGIN, SECOND_MARGIN = 0.3, 0.003
# Relative to the terms of a reply. Workers keep no factors whose backward error is near this.
TOLERANCE = 1e-9


@dataclass(frozen=True)
class _Check:
    """A random combination s of what a part shares, as a combination of what it is sent."""

    weights: Array
    of_source: Array
    of_border: Array
    # The length of `of_source`, which tells how much the part magnifies rounding errors.
    gain: float


@dataclass(frozen=True)
class BorderSolver:
    """Solves with an equilibrated matrix in overlapping parts, or with its transpose."""

    scheme: Overlaps
    transposed: bool
    checks: list[_Check]

    @classmethod
    def set_up(cls, scheme: Overlaps, transposed: bool) -> Rounds[Self]:
        """Have each part solve the other way round for a random s, which gives its check."""
        other, random = BorderSolver(scheme, not transposed, []), np.random.default_rng()
        s = np.zeros((len(scheme.unknowns), 1), scheme.matrix.dtype)
        for part in scheme.parts:
            count = len(part.shared)
            s[part.span][part.shared, 0] = random.uniform(1, 2, count) * random.choice(
                [-1, 1], count
            )
        call = other._call("whole", None, RightHandSide("b", s))
        replies, checks = (yield from checked(call, partial(other._wrong_whole, call))), []
        for part, reply in zip(scheme.parts, replies, strict=True):
            w, size, block = reply.values, len(part.unknowns), scheme.block(part)
            outward = block[size:, :size] if transposed else block[:size, size:].T
            weights, gain = s[part.span][part.shared, 0], float(column_norms(w)[0])
            checks.append(_Check(weights, np.array(w[:, 0]), -(outward @ w)[:, 0], gain))
        return cls(scheme, transposed, checks)

    @property
    def nbytes(self) -> int:
        return sum(c.weights.nbytes + c.of_source.nbytes + c.of_border.nbytes for c in self.checks)

    def solve(self, job: Job, y: Array, columns: Array) -> Rounds[Correction]:
        """Return a correction for these columns of the job, whose residual is now y."""
        scheme, sizes = self.scheme, column_norms(y)
        sizes[~(sizes > 0)] = 1
        source = RightHandSide("b", (y / sizes).take(scheme.unknowns, axis=0))
        border = np.zeros((len(scheme.border), len(columns)), y.dtype)
        margin = (SECOND_MARGIN if job.rounds else MARGIN) / scheme.longest_row
        if len(border):
            shared = yield from self._shared(job, None, source)
            goals = margin * np.minimum(1, job.tolerance[columns] / job.measured[columns])
            lengths = column_norms(shared)
            unsolved = np.flatnonzero(np.isfinite(lengths) & (lengths > goals))
            for group in panels(len(unsolved), 1, widest(border[:, 0])):
                some = unsolved[group]
                recurrences = [
                    gmres(shared[:, i], Goal(max(goals[i] / lengths[i], 1e-15), None, len(some)))
                    for i in some
                ]
                border[:, some], _ = yield from in_lockstep(
                    job, recurrences, columns[some], partial(self._times_i_minus_t, job), 2, True
                )
        call = self._call("whole", border, source)
        replies, x = (yield from job.run(call)), np.empty_like(y)
        for part, reply in zip(scheme.parts, replies, strict=True):
            x[part.unknowns[part.owned]] = reply.values[part.owned]
        return Correction(x * sizes, partial(self._wrong_whole, call, replies))

    def _times_i_minus_t(self, job: Job, border: Array) -> Rounds[Array]:
        """Return (I - T) times these border values."""
        return border - (yield from self._shared(job, border, None))

    def _shared(
        self, job: Job, border: Array | None, source: RightHandSide | None
    ) -> Rounds[Array]:
        call = self._call("shared", border, source)
        replies = yield from job.counting(checked(call, partial(self._wrong_shared, call)))
        shape = len(self.scheme.border), call.operation.columns
        shared = np.empty(shape, self.scheme.matrix.dtype)
        for part, reply in zip(self.scheme.parts, replies, strict=True):
            shared[part.gives] = reply.values
        return shared

    def _call(self, name: str, border: Array | None, source: RightHandSide | None) -> Call:
        given = source.values if source else border
        assert given is not None
        operation = Operation(name, (float(self.transposed),), given.shape[1], source is not None)
        rows = [len(p.unknowns if name == "whole" else p.shared) for p in self.scheme.parts]
        return Call(operation, rows, border, source, steps=int(border is not None), joinable=True)

    def _inputs(self, call: Call, part: Part) -> tuple[Array | None, Array | None]:
        """Return the source and the border values that a part was sent."""
        b = call.source.values[part.span] if call.source else None
        return b, None if call.x is None else call.x.take(part.needs, axis=0)

    def _wrong_shared(self, call: Call, replies: list[Reply]) -> list[Reply]:
        wrong = []
        for part, check, reply in zip(self.scheme.parts, self.checks, replies, strict=True):
            gap, size = check.weights @ reply.values, column_norms(reply.values)
            pairs = zip((check.of_source, check.of_border), self._inputs(call, part), strict=True)
            for row, values in pairs:
                if values is not None:
                    gap, size = gap - row @ values, size + column_norms(values)
            if not (reply.finite and (np.abs(gap) <= TOLERANCE * check.gain * size).all()):
                wrong.append(reply)
        return wrong

    def _wrong_whole(self, call: Call, replies: list[Reply]) -> list[Reply]:
        """Return the replies that do not solve the equations of their own parts."""
        wrong = []
        for part, reply in zip(self.scheme.parts, replies, strict=True):
            (b, border), block = self._inputs(call, part), self.scheme.block(part)
            assert b is not None
            outside = np.zeros((len(part.needs), b.shape[1])) if border is None else border
            block, x = block.T if self.transposed else block, np.vstack([reply.values, outside])
            residual = column_norms(b - (block @ x)[: len(b)])
            terms = column_norms(b) + column_norms(absolute_product(block, x))
            if not (reply.finite and (residual <= TOLERANCE * terms).all()):
                wrong.append(reply)
        return wrong
