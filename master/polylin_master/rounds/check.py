"""Catching wrong replies.

A round is x' = T x + B b. For a secret random s, the master computes T^T s and B^T s once, and
then s.x' = (T^T s).x + (B^T s).b checks any round in O(N). A worker that does not know s cannot
be wrong in a way that cancels. Only when this fails are the replies recomputed, to find whose
fault it is. Here s has two columns, and a result must pass with both.
"""

import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from polylin_common.arrays import Array
from polylin_common.schemes.base import Matrices, StepScheme, Weights, blend
from polylin_master.numerics.measures import column_norms
from polylin_master.rounds.round import Steps

# Relative to the terms of the round. Rounding is near 1e-15; a smaller lie than this passes.
TOLERANCE = 1e-10
# Near underflow, rounding errors stop shrinking with the numbers.
SMALLEST_SCALE = 1e-280
# Now and then a secret vector is nearly orthogonal to an error, and misses it. Two rarely both are.
SECRETS = 2
MAX_PROJECTIONS = 8
# So many powers of a dense A^T times the secret are kept, and summed in place of further products.
KEPT_POWERS = 4
# That is done only if the sizes of the coefficients add up to at most this. Large ones lose digits.
MOST_CANCELLATION = 10
# A reply is wrong only if it is this many times further off than the master's own rounding.
NOISE_MARGIN = 1e3


@dataclass(frozen=True)
class Projection:
    """A projection predicts s.x' from a round's inputs, for one sequence of weights."""

    # What multiplies x and each kind of source, by name, with a column for each secret vector.
    rows: dict[str, Array]
    # The largest value that each entry reached on the way, which bounds the rounding.
    peaks: dict[str, Array]


class RoundCheck:
    """A round check tests a decoded x against secret vectors, and finds the wrong replies."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        random, shape = np.random.default_rng(), (matrices.a.shape[0], SECRETS)
        # No entry is small, so no entry of x' is a safe place to lie.
        self._secret = random.uniform(1, 2, shape) * random.choice([-1.0, 1.0], shape)
        self._kept: dict[Weights, Projection] = {}
        self._projections: dict[Weights, Projection] = {}
        self._computing = threading.Lock()
        # The secret s, and then A^T s and so on, as far as those have been needed and are kept.
        self._powers = [self._secret]

    @property
    def nbytes(self) -> int:
        """The memory that it holds now: the secret with its powers, and the projections."""
        q, size = self._matrices.q, len(self._secret)
        rows = 2 * size + (0 if q is None else q.shape[1])
        # Each row has one entry of the matrix's type for each secret vector, and one real peak.
        each = rows * (SECRETS * self._matrices.a.dtype.itemsize + self._secret.itemsize)
        count = len(self._kept) + len(self._projections)
        return sum(power.nbytes for power in self._powers) + count * each

    def keep(self, weights: Weights, prefixes: bool = False) -> None:
        """Project these steps now and for good, and with `prefixes` every shorter round of them."""
        if weights not in self._kept:
            self._kept |= self._compute(weights, prefixes)

    def known(self, weights: Weights) -> Projection | None:
        """Return the projection if that takes no work."""
        return self._kept.get(weights) or self._projections.get(weights)

    def project(self, weights: Weights) -> Projection:
        """Return the projection. The first time, that costs one product with A per step."""
        with self._computing:
            if not self.known(weights):
                if len(self._projections) >= MAX_PROJECTIONS:
                    del self._projections[next(iter(self._projections))]
                self._projections |= self._compute(weights)
            return self._kept.get(weights) or self._projections[weights]

    def _compute(self, weights: Weights, prefixes: bool = False) -> dict[Weights, Projection]:
        # T and B are polynomials in A, so the steps can be taken in their own, stable, order.
        u, found, polynomial = self._secret, {}, np.ones(1)
        v, peak = np.zeros_like(u), np.zeros((len(u), 1))
        for done, weight in enumerate(weights, 1):
            v = v + weight * u
            u = blend(weight, u, self._times_transpose(u, polynomial), None)
            polynomial = np.convolve(polynomial, [1 - weight, weight])
            peak = np.maximum(peak, _largest(u))
            if prefixes or done == len(weights):
                found[weights[:done]] = self._projection(weights[:done], u, v, peak)
        return found

    def _times_transpose(self, u: Array, polynomial: Array) -> Array:
        """Return A^T u, where u is that polynomial in A^T times the secret.

        For a short one, this is a sum of powers. All weights then share their readings of A.
        """
        a, powers = self._matrices.a, self._powers
        cancels = np.abs(polynomial).sum() > MOST_CANCELLATION
        if a.sparse or len(polynomial) > KEPT_POWERS or cancels:
            return a.transposed_dot(u)
        while len(powers) <= len(polynomial):
            powers.append(a.transposed_dot(powers[-1]))
        return np.sum([c * power for c, power in zip(polynomial, powers[1:], strict=False)], axis=0)

    def _projection(self, weights: Weights, u: Array, v: Array, peak: Array) -> Projection:
        # A lone plain step adds x itself only through A's shift. An inverse has none, and may
        # be far smaller than 1.
        if weights != (1.0,) or self._matrices.a.shift != 0:
            peak = np.maximum(peak, _largest(self._secret))
        rows = {"x": u, "b": v}
        peaks = {"x": peak, "b": np.maximum(_largest(v), peak * max(map(abs, weights)))}
        if self._matrices.q is not None:
            rows["y"] = self._matrices.q.transposed_dot(v)
            peaks["y"] = _largest(rows["y"]) + np.abs(rows["y"]).mean()
        return Projection(rows, peaks)

    def passing(
        self, projection: Projection, steps: Steps, result: Array, amplification: float
    ) -> Array:
        """Return which columns of the result pass the check."""
        inputs = steps.inputs
        predicted = sum(projection.rows[name].T @ values for name, values in inputs.items())
        gap = np.abs(self._secret.T @ result - predicted).max(axis=0)
        tolerance = TOLERANCE + 1e-14 * amplification
        # The result's own size is enough nearly always, and much cheaper than the full scale.
        passed = gap <= tolerance * column_norms(result)
        if not passed.all():
            passed |= gap <= tolerance * _scale(projection, inputs)
        return passed & np.isfinite(gap)

    def audit(self, scheme: StepScheme, steps: Steps, replies: Mapping[int, Array]) -> list[int]:
        """Recompute the replies, and return the slots of those that are wrong."""
        source, q = steps.source, self._matrices.q
        from_y = source is not None and source.name == "y"
        zero = np.zeros((len(self._secret), steps.operation.columns), self._matrices.a.dtype)
        x, b = steps.inputs.get("x", zero), zero if source is None else source.values
        if from_y and q is not None:
            b = q.dot(b)
        scale = _scale(self.known(steps.weights) or self.project(steps.weights), steps.inputs)
        wrong = []
        for slot, reply in replies.items():
            expected = scheme.expected(slot, x, b, steps.weights, from_y)
            size = np.maximum(scale, column_norms(expected))
            # Stricter than the projection, so that what fails there is found here. Where the
            # honest reply is about to overflow too, nobody is to blame.
            gaps = column_norms(reply - expected)
            agrees = (gaps <= TOLERANCE / 10 * size) | ~(size < 1e300)
            if not agrees.all():
                # A may magnify rounding. Inputs that differ in their last bits show by how much.
                again = scheme.expected(slot, _jitter(x), _jitter(b), steps.weights, from_y)
                agrees |= gaps <= NOISE_MARGIN * column_norms(again - expected)
            if not agrees.all():
                wrong.append(slot)
        return wrong


def _largest(vectors: Array) -> Array:
    """Return each row's largest magnitude, as one column."""
    # NumPy's own maximum along a short axis is many times slower.
    return functools.reduce(np.maximum, np.abs(vectors).T)[:, None]


def _jitter(values: Array) -> Array:
    return values * (1 + 1e-15 * np.random.default_rng().standard_normal(values.shape))


def _scale(projection: Projection, inputs: dict[str, Array]) -> Array:
    terms = [column_norms(projection.peaks[name] * values) for name, values in inputs.items()]
    return np.sum(terms, axis=0) + SMALLEST_SCALE
