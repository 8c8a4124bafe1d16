"""What the fits have in common whose design D the master has orthogonalized."""

from dataclasses import replace

import numpy as np

from polylin_common.arrays import Array
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.solver import Findings, Solver
from polylin_master.methods.products import ProductMethod
from polylin_master.verdict.fit import FitGauge, FitVerdict

HEAVY_ROWS = (
    "some rows are so much heavier than others that float64 cannot see the light ones, and x may "
    "be far off; give the rows less extreme weights"
)


class OrthogonalizedFit(ProductMethod):
    """A method that has found a B for which D B has orthonormal columns, and refines with it.

    A subclass sets `matrices` and the two attributes below, and defines `correct`.
    """

    factors = True
    # It has the design and B.
    _gauge: FitGauge
    # What to tell the user if refinement stalls.
    _advice: str

    @property
    def nbytes(self) -> int:
        gauge = self._gauge
        return (
            super().nbytes + gauge.design.nbytes + gauge.lift.nbytes + self.matrices.a.matrix.nbytes
        )

    def solver(self, scheme: Scheme) -> Solver:
        problem, gauge = self.problem, self._gauge
        rank, notes = gauge.lift.shape[1], gauge.design.notes
        if gauge.cut:
            notes += (
                f"the rank is {rank} for {problem.columns} coefficients, so x is the shortest of "
                "many solutions",
            )
        return replace(
            super().solver(scheme),
            findings=Findings(warning=HEAVY_ROWS if gauge.doubtful else "", notes=notes, rank=rank),
            start=self._start,
            answer=gauge.design.answer,
            own_verdict=lambda y, options: FitVerdict(gauge, problem.reference(y), y, options),
            advice=self._advice,
        )

    def _start(self, y: Array, x0: Array | None) -> Array:
        # No correction would take x0's share of the null space out again.
        if x0 is None or self._gauge.cut:
            return np.zeros((len(self._gauge.lift), y.shape[1]), y.dtype)
        return self._gauge.design.unknown(x0)
