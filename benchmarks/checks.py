"""Whether an answer is right, decided with NumPy and SciPy alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Returns the error of an answer, or raises WrongAnswer.
Check = Callable[[Array], float]

STEPS = 24
RTOL = 1e-8


class WrongAnswer(Exception):
    """A time means nothing without the right answer, so this fails the run."""


def within(tolerance: float, shape: tuple[int, ...], error_of: Callable[[Array], Any]) -> Check:
    def check(x: Array) -> float:
        if x.shape != shape:
            raise WrongAnswer(f"the answer has the shape {x.shape}, not {shape}")
        error = float(np.max(error_of(x)))
        if not error <= tolerance:  # NaN must fail too
            raise WrongAnswer(f"the error is {error:.2g}, over {tolerance:.2g}")
        return error

    return check


def iterate(a: Any, y: Array, steps: int = STEPS) -> Array:
    """The paper's iteration from zero, with one product a step as every contender does."""
    x = np.zeros_like(y)
    for _ in range(steps):
        x = a @ x + y
    return x


def equals(expected: Array) -> Check:
    return within(1e-9, expected.shape, lambda x: _relative(x - expected, expected))


def solves(matrix: Any, y: Array) -> Check:
    return within(RTOL, y.shape, lambda x: _relative(matrix @ x - y, y))


def right_hand_side(*shape: int) -> Array:
    return np.random.default_rng(1).standard_normal(shape)


def _relative(difference: Array, scale: Array) -> Array:
    return np.linalg.norm(difference, axis=0) / np.linalg.norm(scale, axis=0)
