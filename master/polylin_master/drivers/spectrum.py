"""An estimate of the spectrum of I - A, and the step weights that follow from it.

A round with weights w multiplies the error by T = prod(I - w_k (I - A)). The Krylov driver solves
with I - T, so good weights make T small on the whole spectrum.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.schemes.base import Weights
from polylin_common.work import draw
from polylin_master.numerics.measures import column_norms
from polylin_master.numerics.probes import Probes
from polylin_master.rounds.round import Rounds, Steps

ARNOLDI_STEPS = 24
# Each step reads the whole of a dense matrix, so a large one gets fewer.
DENSE_STEPS = 12
OVERFLOW = "products with the iteration matrix overflow; rescale the problem"
# The estimate of the radius comes from inside the spectrum.
SAFETY = 1.05


def ritz_values(
    apply: Callable[[Array], Array], size: int, dtype: np.dtype, steps: int = ARNOLDI_STEPS
) -> Array:
    """Eigenvalue estimates from Arnoldi steps. The outermost converge first."""
    process = arnoldi(size, dtype, steps)
    try:
        vector = next(process)
        while True:
            vector = process.send(apply(vector))
    except StopIteration as stop:
        return stop.value


def arnoldi(size: int, dtype: np.dtype, steps: int) -> Generator[Array, Array, Array]:
    """The same for any source of products: this yields each vector, and is sent its product."""
    steps = min(steps, size)
    draw((steps + 1) * size * dtype.itemsize, "estimating the spectrum")
    basis = np.empty((steps + 1, size), dtype)
    hessenberg = np.zeros((steps + 1, steps), dtype)
    start = np.random.default_rng(1).standard_normal(size)
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        w = (yield basis[j][:, None])[:, 0]
        for _ in range(2):
            overlap = (basis[: j + 1] @ w.conj()).conj()
            w = w - overlap @ basis[: j + 1]
            hessenberg[: j + 1, j] += overlap
        hessenberg[j + 1, j] = norm = np.linalg.norm(w)
        if not np.isfinite(norm):
            raise InvalidInput(OVERFLOW)
        if norm <= 1e-12 * np.abs(hessenberg).max():
            break
        basis[j + 1] = w / norm
    return np.linalg.eigvals(hessenberg[: j + 1, : j + 1]).astype(complex)


@dataclass(frozen=True)
class Spectrum:
    """Estimates of the eigenvalues of I - A, and whether A is Hermitian."""

    values: Array
    hermitian: bool

    @classmethod
    def of(cls, a: Operator, steps: int | None = None) -> "Spectrum":
        steps = steps or (ARNOLDI_STEPS if a.sparse or a.shape[0] <= 2000 else DENSE_STEPS)
        values = ritz_values(lambda v: v - a.dot(v), a.shape[0], a.dtype, steps)
        return cls(values, Probes.of(a).hermitian)

    @classmethod
    def guessed(cls, v: Array, product: Array, hermitian: bool) -> "Spectrum":
        """Guess it from one product of I - A with random columns v.

        That gives the mean of the eigenvalues and their spread. They are taken to lie as those of a
        random matrix do: on a segment if it is Hermitian, and otherwise on a disk.
        """
        mean = np.vdot(v, product) / np.vdot(v, v)
        spread = (column_norms(product - mean * v) / column_norms(v)).mean()
        if not np.isfinite(spread):
            raise InvalidInput(OVERFLOW)
        angles = np.linspace(0, 2 * np.pi, DENSE_STEPS, endpoint=False)
        if hermitian:
            return cls((mean.real + 2 * spread * np.cos(angles)).astype(complex), True)
        return cls(mean + spread * np.exp(1j * angles), False)

    @classmethod
    def by_rounds(cls, size: int, dtype: np.dtype, hermitian: bool) -> "Rounds[Spectrum]":
        """Estimate it from products on the workers."""
        process = arnoldi(size, dtype, DENSE_STEPS)
        try:
            vector = next(process)
            while True:
                vector = process.send(vector - (yield Steps(vector, None, (1.0,))))
        except StopIteration as stop:
            return cls(stop.value, hermitian)

    @property
    def radius(self) -> float:
        return float(np.abs(self.values).max()) or 1.0

    @property
    def definite(self) -> bool:
        """Whether I - A looks positive semidefinite. The driver checks this as it goes."""
        return self.hermitian and self.values.real.min() > -1e-10 * self.radius

    def weights(self, depth: int) -> Weights:
        if depth == 1:
            return (1.0,)
        if self.definite:
            top = SAFETY * self.radius
            bottom = max(self.radius / (2 * depth**2), self.values.real.min() / SAFETY)
            angles = np.pi * (np.arange(depth) + 0.5) / depth
            nodes = (top + bottom) / 2 + (top - bottom) / 2 * np.cos(angles)
            return tuple((1 / _leja_order(nodes)).tolist())
        # Chebyshev polynomials grow fast off the real axis, so damp every step alike.
        choices = np.linspace(0.7, 1.7, 21) / self.radius
        damped = self.values[self.values.real > 0]
        worst = np.abs(1 - np.outer(choices, damped)).max(axis=1, initial=0)
        return (float(choices[worst.argmin()]),) * depth

    def expected_rounds(self, depth: int, rtol: float = 1e-8) -> int:
        """A guess at the Krylov driver's rounds, good enough to compare depths."""
        weights = self.weights(depth)
        factors = np.prod(1 - np.outer(weights, self.values), axis=0)
        if self.definite or depth == 1:
            sizes = np.abs(1 - factors)
            condition = sizes.max() / max(sizes.min(), 1e-6 * sizes.max(), 1e-300)
            condition *= 1 if self.values.real.min() >= 0 else 100
        else:
            contraction = min(np.abs(factors).max(), 1 - 1e-6)
            condition = (1 + contraction) / (1 - contraction)
        root = math.sqrt(max(condition, 1 + 1e-6))
        # Off the real axis, a well-clustered spectrum converges only at its own radius.
        rate = (root - 1) / (root + 1 if self.definite else root + 1 / root)
        rounds = math.ceil(math.log(rtol) / math.log(rate))
        return rounds + (depth > 1)


def _leja_order(nodes: Array) -> Array:
    """Order nodes, each as far as can be from those before, so partial products stay small."""
    order = [int(nodes.argmax())]
    distance = np.zeros(len(nodes))
    for _ in nodes[1:]:
        distance += np.log(np.abs(nodes - nodes[order[-1]]) + 1e-300)
        distance[order] = -np.inf
        order.append(int(distance.argmax()))
    return nodes[order]
