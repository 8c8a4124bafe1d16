"""CG on Jacobi's shards, preconditioned by a low-rank part of the matrix plus a diagonal.

Large dense matrices are mostly kernels or covariances, whose spectra fall fast. With a unit
diagonal, M is about F^H F + D, for a randomly pivoted Cholesky factor F that reads only its own
number of rows. The master applies the inverse of that, as D^-1/2 (I - T^H T) D^-1/2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.on_disk import on_disk, read
from polylin_common.operators import Operator, adjoint_product, panels
from polylin_common.records import PlanOptions
from polylin_common.schemes.base import Scheme
from polylin_master.drivers.job import Job
from polylin_master.drivers.krylov import krylov
from polylin_master.drivers.solver import Failure, Solver
from polylin_master.drivers.spectrum import DENSE_STEPS, Spectrum, ritz_values
from polylin_master.methods.base import Forecast, dense_seconds, one_step_per_round
from polylin_master.methods.glance import VECTOR_PASSES, expected_steps
from polylin_master.methods.inverse import Inverse
from polylin_master.methods.jacobi import Jacobi, hermitian_scaling
from polylin_master.planning.planner import Workload
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem, Stored
from polylin_master.problems.base import dense, require_memory, require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.rounds.round import Rounds

# The rank is this share of N, within these bounds. More would save steps, but load the master.
RANK_SHARE, LEAST_RANK, MOST_RANK = 1 / 32, 500, 1000
# Pivots are drawn so many at a time.
BLOCK = 25
# What is left of the unit diagonal below this is rounding.
EXHAUSTED = 1e-12
# Above this condition number, rounding may keep the residual of a random y over the default rtol.
MOST_CONDITION = 4e7
NOT_DEFINITE = "the matrix is not Hermitian and definite; low-rank needs that, unlike 'inverse'"
NOT_HERMITIAN = (
    "the matrix is not Hermitian to within rounding, or its diagonal is not of one sign; low-rank "
    "needs both, so give it (M + M^H) / 2, or use 'inverse'"
)


class LowRank(Jacobi):
    """The method `low-rank`: workers hold Jacobi's shards, and the master the preconditioner."""

    name = "low-rank"

    @classmethod
    def derive(cls, problem: Problem, memory: int) -> Stored:
        require_square(problem.matrix, RECTANGULAR)
        if not (scaling := hermitian_scaling(problem)):
            raise InvalidInput(NOT_HERMITIAN)
        unit, size = Operator(problem.matrix, 0.0, scaling["left"], scaling["right"]), problem.rows
        rank = min(max(LEAST_RANK, int(RANK_SHARE * size)), MOST_RANK, (size + 1) // 2)
        rank = max(1, min(rank, memory // (3 * size * problem.dtype.itemsize)))
        require_memory("the preconditioner", 2 * rank * size * problem.dtype.itemsize, memory)
        factor, rest = _pivoted_cholesky(unit, rank)
        weights = 1 / np.sqrt(_raised(rest))
        factor *= weights
        values, vectors = np.linalg.eigh(_gram(factor))
        shrink = 1 / np.sqrt(1 + np.maximum(values, 0))
        for columns in panels(size, factor[:, 0].nbytes, 8 << 20):
            factor[:, columns] = (vectors * shrink).conj().T @ factor[:, columns]

        def root(v: Array) -> Array:
            """The square root of I - T^H T, whose rows are orthogonal."""
            return v - adjoint_product(factor, (factor @ v) / (1 + shrink[:, None]))

        def preconditioned(v: Array) -> Array:
            return root(weights[:, None] * unit.dot(weights[:, None] * root(v)))

        if on_disk(problem.matrix):
            v = np.random.default_rng(1).standard_normal((size, 4))
            spectrum = np.abs(Spectrum.guessed(v, preconditioned(v), True).values).astype(complex)
        else:
            spectrum = ritz_values(preconditioned, size, problem.dtype, DENSE_STEPS)
        found = {"factor": factor, "weights": weights, "hermitian": np.ones(1, int)}
        return {**scaling, **found, "spectrum": spectrum}

    @classmethod
    def forecast(
        cls, problem: Problem, resources: Resources, built: Callable[[], Self]
    ) -> Forecast | None:
        if problem.sparse:
            return None
        try:
            method = built()
        except InvalidInput:
            return None
        if not method.spectrum.definite:
            raise InvalidInput(NOT_DEFINITE)
        factor, vector = method._derived["factor"], problem.rows * problem.dtype.itemsize
        # The squared length of T's longest row is 1 less 1 over the preconditioner's condition.
        condition = 1 / max(1 - np.vdot(factor[-1], factor[-1]).real, 1e-16)
        if condition > MOST_CONDITION and Inverse.fits(problem, resources):
            raise InvalidInput(f"a condition number near {condition:.0e} calls for factors")
        seconds = 0.1 + 5e-9 * problem.matrix.nbytes
        seconds += dense_seconds(5 * factor.size * len(factor), problem.dtype)
        work = 2 * factor.nbytes + VECTOR_PASSES * vector
        return Forecast(seconds, method.workload(0), round_work=work)

    @property
    def plain_steps(self) -> None:
        return None

    @property
    def shares_transpose(self) -> bool:
        return self.problem.dtype.kind != "c"

    def _solver(self, scheme: Scheme, spectrum: Spectrum) -> Solver:
        work = 2 * self._derived["factor"].nbytes
        solver = replace(super()._solver(scheme, spectrum), round_work=work)
        return replace(
            solver, transposed=lambda: replace(solver, problem=self.problem.transposed())
        )

    def constrain(self, options: PlanOptions, named_by_user: bool) -> PlanOptions:
        return one_step_per_round(self.name, options)

    def workload(self, memory: int) -> Workload:
        spectrum = self.spectrum
        steps = expected_steps(spectrum, self.problem.rows, 2 * spectrum.expected_rounds(1))
        return replace(super().workload(memory), rounds=lambda depth: steps, deepest=1)

    def _drive(self, scheme: Scheme, spectrum: Spectrum, job: Job) -> Rounds[Failure | None]:
        if job.options.iterations is not None or job.options.driver == "stationary":
            raise InvalidInput("the low-rank method has no plain steps; use the method 'jacobi'")
        return krylov(job, 1, replace(self.guide(spectrum, job), precondition=self._precondition))

    def _precondition(self, r: Array) -> Array:
        factor, weights = self._derived["factor"], self._derived["weights"]
        v = weights * r
        return weights * (v - ((factor @ v).conj() @ factor).conj())


def _pivoted_cholesky(matrix: Operator, rank: int) -> tuple[Array, Array]:
    """F, with at most `rank` rows, and the diagonal of `matrix` - F^H F, which starts as ones."""
    assert matrix.left is not None and matrix.right is not None
    size, random, done = matrix.shape[0], np.random.default_rng(8), 0
    factor, rest = np.empty((rank, size), matrix.dtype), np.ones(size)
    while done < rank and (chances := np.where(rest > 10 * EXHAUSTED, rest, 0)).any():
        pivots = np.unique(random.choice(size, min(BLOCK, rank - done), p=chances / chances.sum()))
        rows = np.vstack([read(dense(matrix.matrix[p : p + 1])) for p in pivots.tolist()])
        rows = matrix.left[pivots, None] * rows * matrix.right
        rows -= factor[:done, pivots].conj().T @ factor[:done]
        # Pivots that were drawn together may be nearly dependent.
        values, vectors = np.linalg.eigh(rows[:, pivots])
        kept = values > EXHAUSTED
        new = (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ rows
        factor[done : done + len(new)], done = new, done + len(new)
        rest -= np.einsum("ij,ij->j", new.conj(), new).real
        if not min(values[0], rest.min()) > -1e-6:
            raise InvalidInput(NOT_DEFINITE)
        rest[pivots] = 0
    return factor[:done], rest


def _raised(rest: Array) -> Array:
    """The diagonal is zero on the pivots. It must also keep I - T^H T clear of rounding."""
    left = rest[rest > EXHAUSTED]
    return np.maximum(rest, max(np.quantile(left, 0.05) if len(left) else 0, 1e-13 * len(rest)))


def _gram(rows: Array) -> Array:
    pieces = panels(rows.shape[1], rows[:, 0].nbytes, 8 << 20)
    return sum((rows[:, each] @ rows[:, each].conj().T for each in pieces), start=np.zeros(()))
