"""Products of a square matrix, and of its transpose, with a few random vectors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from polylin_common.arrays import Array
from polylin_common.on_disk import on_disk
from polylin_common.operators import Operator, products_together
from polylin_master.numerics.gaussians import fixed_gaussians
from polylin_master.numerics.measures import column_norms

COLUMNS = 4


@dataclass(frozen=True)
class Probes:
    """A matrix A, random columns v, and the products A v and A^T v."""

    a: Operator
    v: Array
    forward: Array
    backward: Array

    @classmethod
    def of(cls, a: Operator) -> "Probes":
        return next(cls.of_each([a]))

    @classmethod
    def of_each(cls, scalings: Sequence[Operator]) -> Iterator["Probes"]:
        """Probe several scalings of one matrix. If that is on disk, they share one reading."""
        v = fixed_gaussians(0, scalings[0].shape[0], COLUMNS)
        if on_disk(scalings[0].matrix):
            for a, products in zip(scalings, products_together(scalings, v), strict=True):
                yield cls(a, v, *products)
        else:
            yield from (cls(a, v, a.dot(v), a.transposed_dot(v)) for a in scalings)

    @property
    def hermitian(self) -> bool:
        """True if A equals its conjugate transpose to rounding.

        Each row is held to its own size, or one huge entry would hide the rest.
        """
        gaps, sizes = self.forward - self.backward.conj(), np.abs(self.forward) + abs(self.a.shift)
        # NumPy is slow to reduce along short rows.
        rows = reduce(np.maximum, np.abs(gaps).T) <= 1e-12 * reduce(np.maximum, sizes.T)
        return bool(rows.all() and (column_norms(gaps) <= 1e-14 * column_norms(sizes)).all())
