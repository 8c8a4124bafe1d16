"""Jacobi: A = I - Q M, where Q is the inverse of the diagonal.

For a Hermitian M whose diagonal has one sign, half of that scaling moves to the unknown. The
iterates are the same, and A is Hermitian too, which halves the shards and allows CG. Any other A is
balanced if its unknowns are in very different units.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.operators import Operator
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.methods.base import Forecast
from polylin_master.methods.glance import VECTOR_PASSES, expected_steps, sparse_forecast
from polylin_master.methods.steps import StepMethod, guessed_spectrum
from polylin_master.numerics.probes import Probes
from polylin_master.numerics.scaling import balance
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import Unsuitable

# A spectrum this wide, in whatever units, means that the diagonal tells little.
JACOBI_RADIUS = 1e3
# A forecast for a sparse matrix spends only this many products on its spectrum.
GLANCE_STEPS = 8


class Jacobi(StepMethod):
    """The method `jacobi`, whose A is the matrix itself with scaled rows and columns."""

    name = "jacobi"
    scales_only = True

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        return problem.once(_scaled).derived

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if problem.modes is not None:
            # A user who gives a near null space knows that plain steps would be slow.
            return None
        size, item = problem.rows, problem.dtype.itemsize
        # If it is hard, take it for a plane grid.
        if_hard = int(3 * size**0.5)
        if problem.sparse and _nearly_annuls_constants(problem):
            return sparse_forecast(problem, problem.matrix.nnz, if_hard, problem.looks_definite)
        method = built()
        spectrum = Spectrum.of(method.a, GLANCE_STEPS) if problem.sparse else method.spectrum
        if spectrum.radius > JACOBI_RADIUS:
            raise Unsuitable("the diagonal is too weak beside the other entries")
        steps = expected_steps(spectrum, size, if_hard)
        if problem.sparse:
            return sparse_forecast(problem, problem.matrix.nnz, steps, spectrum.definite)
        workload = replace(method.workload(0), rounds=lambda depth: steps, deepest=1)
        seconds = 0.1 + 4e-9 * problem.matrix.nbytes
        return Forecast(seconds, workload, round_work=VECTOR_PASSES * size * item)

    def __init__(self, problem: Problem, derived: Stored) -> None:
        super().__init__(problem, derived)
        self._left, self._right = derived["left"], derived.get("right")
        self.a = Operator.scaled(problem.matrix, 1.0, -self._left, self._right)
        self.metric = 1 / np.abs(self._left)
        self.error_gain = 1.0 if self._right is None else float(self._right.max())

    def start(self, y: Array, x0: Array | None) -> Array:
        x = super().start(y, x0)
        return x if self._right is None else x / self._right[:, None]

    def source(self, y: Array) -> Array:
        return self._left[:, None] * y

    def answer(self, z: Array) -> Array:
        return z if self._right is None else self._right[:, None] * z


def _nearly_annuls_constants(problem: Problem) -> bool:
    """Return True if D^-1 M does so. Then it is hard, and no spectrum need be estimated."""
    ones = np.ones(problem.rows)
    left = problem.matrix @ ones / invertible_diagonal(problem, "Jacobi")
    return bool(np.linalg.norm(left) < 0.1 * np.linalg.norm(ones))


class _Scaled(NamedTuple):
    """What `jacobi` derives, and whether its scales are those that keep the matrix Hermitian."""

    derived: Stored
    symmetric: bool


def _scaled(problem: Problem) -> _Scaled:
    matrix, diagonal = problem.matrix, invertible_diagonal(problem, "Jacobi")
    scalings = [Operator(matrix, 1.0, -1 / diagonal)]
    if symmetric := _symmetric_scales(diagonal):
        scalings.insert(0, Operator(matrix, 1.0, -symmetric["left"], symmetric["right"]))
    probes = Probes.of_each(scalings)
    if symmetric and (probed := next(probes)).hermitian:
        return _Scaled({**symmetric, **guessed_spectrum(probed, True)}, True)
    units, probed = balance(next(probes))
    derived = {"left": 1 / diagonal}
    if units is not None:
        derived = {"left": 1 / diagonal / units, "right": units}
    return _Scaled({**derived, **guessed_spectrum(probed, probed.hermitian)}, False)


def hermitian_scaling(problem: Problem) -> Stored:
    """Return the scales that make the matrix Hermitian with a unit diagonal, or {} if none do."""
    scales = _symmetric_scales(problem.diagonal)
    return scales if scales and problem.once(_scaled).symmetric else {}


def _symmetric_scales(diagonal: Array) -> Stored:
    """Return scales that share out the diagonal's inverse, or {} unless it is real, of one sign."""
    signs = np.sign(diagonal.real)
    # A product B B^H may leave rounding in the imaginary parts.
    real = abs(diagonal.imag) <= 1e-15 * abs(diagonal.real)
    if not (real & (signs * signs[0] * abs(diagonal) >= np.finfo(float).tiny)).all():
        return {}
    root = 1 / np.sqrt(np.abs(diagonal))
    return {"left": signs * root, "right": root}


def invertible_diagonal(problem: Problem, method: str, exempt: Array | bool = False) -> Array:
    require_square(problem.matrix, RECTANGULAR)
    diagonal = problem.diagonal
    zero = np.abs(diagonal) < np.finfo(float).tiny
    for row in np.flatnonzero(zero & np.logical_not(exempt))[:1]:
        raise Unsuitable(
            f"{method} divides by the diagonal, which is zero in row {row} (counting from 0); "
            "use the method 'direct', 'inverse' or 'gradient'"
        )
    return diagonal
