"""All that a dense problem needs to know of its equations row by row, found in one reading.

For a matrix on disk, that reading is the upload itself, and the summary is stored with it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from polylin_common.arrays import DTYPES, Array, ArraySpec, raw_bytes
from polylin_common.on_disk import read
from polylin_common.operators import product
from polylin_master.numerics.cores import over_panels

# The rows of each sketch; see `verdict/sketch.py`.
SKETCH_ROWS = 32
# An upload is summarized so many rows at a time. With fewer, adding to the sketches is slow.
PANEL_ROWS = 32
# While it is made, a summary takes the memory of so many vectors.
VECTORS = 4 * SKETCH_ROWS + 3 * PANEL_ROWS
# The names of its arrays begin with this.
PREFIX = "summary"


def trial_solution(size: int) -> Array:
    """Return an x for a trial: random, about a constant, since constants are often nearly null."""
    return 1 + np.random.default_rng(3).standard_normal((size, 1))


@dataclass(frozen=True)
class Summary:
    """A summary of the equations E x = y, where E is the matrix M, or for a fixed point I - M."""

    diagonal: Array
    # The largest size of an entry in each row. It is finite only if they all are.
    peaks: Array
    # The x of the trial, and E x.
    x: Array
    y: Array
    # A secret Gaussian S. Then S E, and the same with each row of E divided by its peak.
    secret: Array
    sketch: Array
    scaled: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> "Summary":
        rows, columns = shape
        secret = np.random.default_rng().normal(0, SKETCH_ROWS**-0.5, (SKETCH_ROWS, rows))
        return cls(
            np.empty(min(shape), dtype),
            np.empty(rows),
            trial_solution(columns).astype(dtype),
            np.empty((rows, 1), dtype),
            secret,
            *(np.zeros((SKETCH_ROWS, columns), dtype) for _ in range(2)),
        )

    @classmethod
    def of(cls, matrix: Array, fixed_point: bool) -> "Summary":
        summary = cls.empty(matrix.shape, matrix.dtype)

        def add(run: Iterator[slice]) -> Array:
            sums = np.zeros((2, *summary.sketch.shape), matrix.dtype)
            for rows in run:
                summary.add(rows.start, read(matrix[rows]), fixed_point, *sums)
            return sums

        panel_bytes = PANEL_ROWS * matrix[:1].nbytes
        shares = over_panels(matrix, add, least=panel_bytes)
        summary.sketch[:], summary.scaled[:] = np.sum(shares, axis=0)
        return summary

    def add(self, first: int, rows: Array, fixed_point: bool, sketch: Array, scaled: Array) -> None:
        """Enter rows of M from the `first` on. Their share of the sketches is added to those."""
        own = slice(first, first + len(rows))
        if fixed_point:
            rows = -rows
            np.fill_diagonal(rows[:, own], 1 + rows.diagonal(first))
        self.diagonal[own] = rows.diagonal(first)
        self.peaks[own] = peaks = np.abs(rows).max(axis=1)
        self.y[own] = rows @ self.x
        sketch += product(self.secret[:, own], rows)
        scaled += product(self.secret[:, own], rows / np.where(peaks > 0, peaks, 1)[:, None])

    @property
    def arrays(self) -> dict[str, Array]:
        return {PREFIX + name: array for name, array in vars(self).items()}

    @classmethod
    def among(cls, stored: Mapping[str, Array]) -> "Summary | None":
        names = [PREFIX + field.name for field in fields(cls)]
        return cls(*(stored[name] for name in names)) if names[0] in stored else None


class UploadSummary:
    """Makes the summary of a dense matrix from its bytes, as they arrive."""

    def __init__(self, spec: ArraySpec, fixed_point: bool) -> None:
        self.summary, self._fixed_point = Summary.empty(spec.shape, DTYPES[spec.dtype]), fixed_point
        self._panel = np.empty((PANEL_ROWS, spec.shape[1]), DTYPES[spec.dtype])
        # The rows that have been entered, and the bytes that wait in the panel.
        self._done = self._waiting = 0

    def feed(self, data: memoryview) -> None:
        summary = self.summary
        while data:
            rows = self._panel[: len(summary.peaks) - self._done]
            room = raw_bytes(rows)[self._waiting :]
            count = min(len(room), len(data))
            room[:count], data = data[:count], data[count:]
            self._waiting += count
            if self._waiting == rows.nbytes:
                summary.add(self._done, rows, self._fixed_point, summary.sketch, summary.scaled)
                self._done, self._waiting = self._done + len(rows), 0
