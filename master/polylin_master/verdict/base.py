"""What every verdict tells a driver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.records import SolveOptions

EPS = float(np.finfo(float).eps)
# Above this estimate of the relative error, the caller is warned.
FEW_DIGITS = 1e-3


@dataclass(frozen=True)
class Finding:
    """What a verdict found of one iterate. Each field has an entry for each column."""

    # The size of the true residual, as the problem defines it.
    plain: Array
    # The same with equilibrated rows, in units in which the same tolerance applies.
    scaled: Array
    passed: Array
    # The relative error of x; NaN where the method has no way to tell.
    estimate: Array
    # It has passed, but refinement should go on for as long as the estimate falls.
    improvable: Array

    def where(self, mask: Array, other: Self) -> Self:
        """These columns of this one, and the others of the other."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(np.where(mask, mine, theirs) for mine, theirs in pairs))


class Verdict(ABC):
    """The judge of one solve."""

    # Whether to try `estimate` before `examine`.
    sketching = False

    def __init__(self, reference: Array, options: SolveOptions) -> None:
        """`reference` is what `rtol` multiplies."""
        if not np.isfinite(reference).all():
            raise InvalidInput("the length of y overflows; scale it down")
        self.reference, self.options = reference, options
        self.tolerance = np.maximum(options.rtol * reference, options.atol)
        # What a driver should bring the residual down to.
        self.target = self.tolerance

    def stop_sketching(self) -> None:
        self.sketching, self.target = False, self.tolerance

    def estimate(self, z: Array) -> Finding | None:
        """What can be found without reading the matrix; None if it takes a closer look."""
        return None

    @abstractmethod
    def examine(self, z: Array) -> tuple[Array, Finding]:
        """The residual of a method's unknown, and what follows from it."""

    @abstractmethod
    def at_zero(self) -> tuple[Array, Finding]:
        """What refinement must know of z = 0, found without reading the matrix."""

    def error_estimates(self, z: Array, finding: Finding) -> Array:
        """Return the estimates to report, for the last iterate and what was found of it."""
        return finding.estimate

    def row_weights(self, column: int) -> Array | None:
        """What turns the residual of a column into its scaled one; None if the two are the same."""
        return None

    def _of_zero(self, passed: Array, estimates: bool) -> Finding:
        estimate = (self.reference > 0) * (1.0 if estimates else np.nan)
        return Finding(self.reference, self.reference, passed, estimate, np.zeros_like(passed))


def relative(error: Array, size: Array) -> Array:
    """An x of zero is wholly wrong, unless it is right."""
    return np.divide(error, size, out=(error != 0).astype(float), where=size > 0)
