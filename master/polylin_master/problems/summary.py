"""All that a dense problem needs to know of its equations row by row, found in one reading.

For a matrix on disk, that reading is the upload itself, and the summary is stored with it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields

import numpy as np

from polylin_common.arrays import DTYPES, Array, ArraySpec, raw_bytes
from polylin_common.on_disk import read
from polylin_common.work import draw, drawn, undrawn
from polylin_master.numerics import cores

# The rows of each sketch; see `verdict/sketch.py`.
SKETCH_ROWS = 32
# An upload is summarized so many rows at a time. With fewer, adding to the sketches is slow.
PANEL_ROWS = 32
# While it is made, a summary takes the memory of so many vectors for each thread.
VECTORS = 6 * SKETCH_ROWS + 3 * PANEL_ROWS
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
    # A secret Gaussian S. Then S E, and below it the same with each row of E divided by its peak.
    secret: Array
    sketches: Array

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
            np.zeros((2 * SKETCH_ROWS, columns), dtype),
        )

    @classmethod
    def of(cls, matrix: Array, fixed_point: bool) -> "Summary":
        (height, width), item = matrix.shape, matrix.dtype.itemsize
        kept, each_thread = 8 * SKETCH_ROWS * height, VECTORS * width * item
        threads = max(1, int(min(cores.count(), (undrawn() - kept) / 2 / each_thread)))
        # One thread always goes ahead, since the matrix was admitted and must be judged.
        draw(drawn() + max(0, min(kept + threads * each_thread, undrawn())), "sketching the matrix")
        summary = cls.empty(matrix.shape, matrix.dtype)

        def add(run: Iterator[slice]) -> Array:
            sketches = np.zeros_like(summary.sketches)
            for rows in run:
                sketches += summary.enter(rows.start, read(matrix[rows]), fixed_point)
            return sketches

        panel_bytes = PANEL_ROWS * width * item
        for sketches in cores.over_panels(matrix, add, least=panel_bytes, threads=threads):
            summary.sketches[:] += sketches
        return summary

    def enter(self, first: int, rows: Array, fixed_point: bool) -> Array:
        """Enter rows of M from the `first` on. Return what they add to the sketches."""
        own = slice(first, first + len(rows))
        if fixed_point:
            rows = -rows
            np.fill_diagonal(rows[:, own], 1 + rows.diagonal(first))
        self.diagonal[own] = rows.diagonal(first)
        self.peaks[own] = peaks = np.abs(rows).max(axis=1)
        self.y[own] = rows @ self.x
        scaled, added = rows / np.where(peaks > 0, peaks, 1)[:, None], np.empty_like(self.sketches)
        np.matmul(self.secret[:, own], rows, out=added[:SKETCH_ROWS])
        np.matmul(self.secret[:, own], scaled, out=added[SKETCH_ROWS:])
        return added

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
                summary.sketches[:] += summary.enter(self._done, rows, self._fixed_point)
                self._done, self._waiting = self._done + len(rows), 0
