"""An algebraic multigrid hierarchy from PyAMG, and the Krylov solve that it preconditions.

The cycle is a V with one Gauss-Seidel sweep forwards on the way down and one backwards on the way
up, so it is Hermitian if the matrix is. It reads each level's matrix twice, where PyAMG's own
reads it five times.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import ShardRefused
from polylin_worker.kernels.triangle import Triangle

COARSEST = 300
# A kind of coarsening is good enough if this many cycles leave this share of a random residual.
TRIAL_CYCLES, GOOD_REDUCTION = 5, 5e-3


@dataclass(frozen=True)
class Level:
    """A matrix D (I - lower - upper), and the maps to and from the next level if there is one."""

    inverse_diagonal: Array
    lower: Triangle
    upper: Triangle
    # This takes a reversed residual that has been divided by D.
    restrict: Any
    prolong: Any

    @classmethod
    def of(cls, matrix: Any, unit: float, restrict: Any, prolong: Any) -> "Level":
        """Return the level whose matrix is `unit` times the one given."""
        from scipy import sparse

        matrix, diagonal = sparse.csr_array(matrix), matrix.diagonal()
        inverse = np.where(diagonal != 0, 1 / np.where(diagonal != 0, diagonal, 1), 0)
        rows = np.repeat(np.arange(len(diagonal), dtype=np.int32), np.diff(matrix.indptr))

        def triangle(inside: Array) -> Any:
            entries = np.flatnonzero(inside)
            data, starts = matrix.data[entries], entries.searchsorted(matrix.indptr)
            data *= np.repeat(-inverse, np.diff(starts))
            pattern = matrix.indices[entries], starts.astype(matrix.indptr.dtype)
            return sparse.csr_array((data, *pattern), matrix.shape)

        lower = Triangle.of(triangle(matrix.indices < rows))
        upper = Triangle.of(triangle(matrix.indices > rows), reverse=True)
        if restrict is not None:
            r, prolong = sparse.csr_array(restrict), sparse.csr_array(prolong)
            data, columns = r.data * (unit * diagonal)[r.indices], len(diagonal) - 1 - r.indices
            restrict = sparse.csr_array((data, columns, r.indptr), r.shape)
        return cls(inverse[:, None] / unit, lower, upper, restrict, prolong)

    @property
    def nbytes(self) -> int:
        maps = sum(csr_bytes(each) for each in (self.restrict, self.prolong) if each is not None)
        return self.inverse_diagonal.nbytes + self.lower.nbytes + self.upper.nbytes + maps


@dataclass(frozen=True)
class Hierarchy:
    levels: list[Level]
    # The pseudo-inverse of the last matrix, unless coarsening stalled while that was still large.
    coarsest: Array | None
    hermitian: bool

    @property
    def nbytes(self) -> int:
        last = 0 if self.coarsest is None else self.coarsest.nbytes
        return last + sum(level.nbytes for level in self.levels)

    def cycle(self, b: Array, depth: int = 0) -> Array:
        if depth == len(self.levels):
            return self.coarsest @ b
        level = self.levels[depth]
        b = b * level.inverse_diagonal
        level.lower.solve(x := b.copy())
        if level.restrict is not None:
            # After a forward sweep from zero, only the upper triangle leaves a residual.
            level.upper.add_product(x[::-1].copy(), residual := np.zeros_like(x))
            x += level.prolong @ self.cycle(level.restrict @ residual, depth + 1)
        level.lower.add_product(x, b)
        level.upper.solve(backwards := b[::-1].copy())
        return backwards[::-1]

    def solve(self, matrix: Any, b: Array, reduction: float, most: int) -> tuple[Array, int]:
        """x for a vector b, and the cycles that it took, which are at most `most`."""
        from scipy.linalg import norm
        from scipy.sparse.linalg import LinearOperator, cg, gcrotmk

        cycles, size = 0, norm(b, check_finite=False)

        def precondition(residual: Array) -> Array:
            nonlocal cycles
            cycles += 1
            return np.ascontiguousarray(self.cycle(residual.reshape(-1, 1)))

        # Dividing by less would overflow.
        if not np.finfo(float).tiny < size < math.inf:
            return np.zeros_like(b), 0
        options = {
            "rtol": reduction,
            "M": LinearOperator(matrix.shape, precondition, dtype=b.dtype),
        }
        try:
            if self.hermitian:
                x, _ = cg(matrix, b / size, maxiter=most, **options)
            else:
                # One outer iteration is GMRES, preconditioned on the right.
                x, _ = gcrotmk(matrix, b / size, maxiter=1, m=most, k=0, **options)
        except ValueError:
            # SciPy raises this when the iterates overflow.
            return np.zeros_like(b), cycles
        return size * x, cycles


def coarsen(matrix: Any, hermitian: bool, modes: Array | None = None) -> Hierarchy:
    """Classical coarsening if that works well, and otherwise the better of it and aggregation.

    Only aggregation can use the `modes` of a near null space, so with those it is the only kind.
    """
    import pyamg

    symmetry = "hermitian" if hermitian else "nonsymmetric"
    kinds = [partial(pyamg.smoothed_aggregation_solver, symmetry=symmetry)]
    if modes is not None:
        kinds = [partial(_aggregate, modes=modes, symmetry=symmetry)]
    elif matrix.dtype.kind != "c":
        kinds.insert(0, pyamg.ruge_stuben_solver)
    b = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype)
    # PyAMG has absolute thresholds, so it is shown a matrix whose entries are near 1.
    unit = float(np.median(np.abs(matrix.diagonal()))) or 1.0
    best, least = None, math.inf
    for kind in kinds:
        try:
            found = kind(matrix / unit, max_coarse=COARSEST, max_levels=30)
            hierarchy = _convert(found.levels, unit, hermitian)
        except (ValueError, ArithmeticError):
            continue
        x, _ = hierarchy.solve(matrix, b, GOOD_REDUCTION, TRIAL_CYCLES)
        if (left := np.linalg.norm(b - matrix @ x) / np.linalg.norm(b)) < least:
            best, least = hierarchy, float(left)
        if least <= GOOD_REDUCTION:
            break
    if best is None:
        raise ShardRefused("multigrid breaks down on this matrix")
    return best


def _aggregate(matrix: Any, modes: Array, **options: Any) -> Any:
    """Aggregate whole nodes, if the first modes are translations with the unknowns node by node."""
    import pyamg

    for size in (3, 2):
        if len(modes) % size == 0 and modes.shape[1] >= size:
            nodes = modes[:, :size].reshape(-1, size, size)
            if ((nodes != 0) == np.eye(size)).all():
                matrix = matrix.tobsr((size, size))
                break
    # PyAMG counts nodes, and each coarse one has an unknown for every mode. With over three modes,
    # the last matrix is allowed to be larger, so that it keeps enough nodes.
    options["max_coarse"] //= min(modes.shape[1], 3)
    return pyamg.smoothed_aggregation_solver(matrix, B=modes, **options)


def csr_bytes(matrix: Any) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def _convert(found: list[Any], unit: float, hermitian: bool) -> Hierarchy:
    """Take over PyAMG's levels, and let go of each as soon as that is done."""
    levels = []
    while len(found) > 1:
        level = found.pop(0)
        levels.append(Level.of(level.A, unit, level.R, level.P))
    if (last := found[0].A).shape[0] > 4 * COARSEST:
        return Hierarchy([*levels, Level.of(last, unit, None, None)], None, hermitian)
    # A penalty on the diagonal would make all the rest look like a null space.
    last = unit * last.toarray()
    scale = 1 / np.sqrt(np.maximum(np.abs(last.diagonal()), unit))
    scales = np.outer(scale, scale)
    return Hierarchy(levels, scales * np.linalg.pinv(scales * last, 1e-13), hermitian)
