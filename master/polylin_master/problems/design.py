"""The design matrix D of a least-squares fit: M with columns of unit length.

So nothing depends on the units of the data. If the model has a constant term, asked for or as a
column of its own, D starts with that, and the other columns are centred. This removes the usual
cause of ill-conditioning. D is never stored, and z names its unknown.

With weights, each row of D is scaled by the root of its weight, and means and lengths are weighted.
A y is always passed as the user gave it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.blas_threads import safe_threads
from polylin_common.cached import cached_property
from polylin_common.operators import adjoint_product, panels
from polylin_common.records import ProblemOptions
from polylin_master.numerics.measures import column_norms
from polylin_master.problems.base import Stored, dense, require_memory
from polylin_master.problems.row_weights import RowWeights


class Design:
    """The design matrix D, as products with it and maps between its unknown z and x."""

    @staticmethod
    def derive(
        matrix: Any,
        options: ProblemOptions,
        memory: int,
        weights: RowWeights | None = None,
        own_constant: bool = True,
    ) -> Stored:
        weights = weights or RowWeights(matrix.shape[0])
        wanted = own_constant and not (options.intercept or options.ridge)
        constant = _constant_column(matrix, weights) if wanted else []
        measure = _sparse_columns if sparse.issparse(matrix) else _dense_columns
        mean, peak, squares = measure(matrix, weights, options.intercept or bool(constant), memory)
        # What centring leaves of a column may be only the rounding of its entries.
        rounding = weights.count * (2 * np.finfo(float).eps) ** 2
        flat = squares <= rounding
        if (even := weights.evened()) is not weights and flat.any():
            # Beside one very heavy row, all that the others vary by would pass for rounding.
            flat &= (
                measure(matrix, even, options.intercept or bool(constant), memory)[2] <= rounding
            )
        squares[flat] = 0
        derived = {"scale": _scales(squares, peak, options.ridge), "mean": mean}
        return derived | ({"constant": np.array(constant, np.int64)} if constant else {})

    def __init__(
        self,
        matrix: Any,
        options: ProblemOptions,
        stored: Stored,
        weights: RowWeights | None = None,
    ) -> None:
        self.weights = weights = weights or RowWeights(matrix.shape[0])
        self._matrix, self._ridge, self._intercept = matrix, options.ridge, options.intercept
        self._scale, self._mean = stored["scale"][:, None], stored["mean"]
        self._rows = matrix.shape[0]
        # The length of a column of ones.
        self._root = math.sqrt(weights.total)
        self._constant = int(stored["constant"][0]) if "constant" in stored else None
        # The number of constant columns in D.
        self.constants = int(options.intercept or self._constant is not None)
        self._level = 1 if self._constant is None else matrix[weights.first, self._constant]
        # The sums of the columns of D that were left sparse instead of centred.
        self._sums = np.zeros_like(self._mean)
        if self.constants and sparse.issparse(matrix):
            self._sums = np.where(self._mean == 0, weights.sum(matrix), 0)
        shift = np.linalg.norm(self._mean * stored["scale"]) + self.constants / self._root
        # The most that `answer` magnifies the 2-norm of an error.
        self.error_gain = float(self._scale.max() + shift / abs(self._level))

    @property
    def nbytes(self) -> int:
        """A few vectors, and a centred copy if the matrix is sparse and has a full column."""
        copied = sparse.issparse(self._matrix) and self._mean.any()
        return 4 * self._mean.nbytes + (2 * self._matrix.data.nbytes if copied else 0)

    @property
    def scale(self) -> Array:
        return self._scale[:, 0]

    @property
    def penalty(self) -> Array:
        """The ridge, for each column of the matrix, in the units of z."""
        return self._ridge * self.scale * self.scale

    @property
    def raw_lengths(self) -> Array:
        """Of the scaled columns, had they not been centred."""
        return np.hypot(1, self._root * np.abs(self._mean) * self.scale)

    @property
    def left_out(self) -> list[int]:
        return [j for j in np.flatnonzero(self.scale == 0).tolist() if j != self._constant]

    @property
    def notes(self) -> tuple[str, ...]:
        kind, columns = "constant, but for rounding" if self.constants else "zero", self.left_out
        notes = [f"column {j} (counting from 0) is {kind}, and is left out" for j in columns[:5]]
        more = [f"so are {len(columns) - 5} more columns"] if len(columns) > 5 else []
        return (*notes, *more)

    @cached_property
    def _sparse_centred(self) -> Any:
        return _centred(sparse.csr_array(self._matrix), self._mean)

    def dense_columns(self) -> Array:
        """D, less its constant column."""
        columns = self.weights.scaled(dense(self._matrix) - self._mean)
        columns *= self.scale
        return columns

    def sparse_matrix(self) -> Any:
        columns = self.weights.scaled(self._sparse_centred.copy())
        columns.data *= self.scale[columns.indices]
        columns.eliminate_zeros()
        constant = self.weights.roots / self._root
        return sparse.hstack([constant, columns], format="csr") if self.constants else columns

    def misfit(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the scaled y less D z, and the gradient.

        This takes one reading of the matrix, and has no large mean in play.
        """
        weights = self.weights
        # A huge matrix times a huge misfit would overflow before the scaling brought it back.
        unit = np.ldexp(1.0, np.frexp(column_norms(weights.scaled(y)))[1])
        slopes = self._scale * (z[self.constants :] / unit)
        r = (y - self.constants * z[0] / self._root) / unit
        gradient = -self._ridge * slopes
        for rows, panel, mean in self._panels():
            r[rows] -= panel @ slopes - mean @ slopes
            pull = weights.weighted(r[rows], rows)
            gradient += adjoint_product(panel, pull) - np.outer(mean.conj(), pull.sum(axis=0))
        gradient = np.vstack([weights.sum(r) / self._root, self._scale * gradient])
        return weights.scaled(r) * unit, gradient[1 - self.constants :] * unit

    def _panels(self) -> Iterator[tuple[slice, Any, Array]]:
        """Runs of rows, each with the mean that is still to be taken from it."""
        none = np.zeros_like(self._mean)
        if sparse.issparse(self._matrix):
            yield slice(None), self._sparse_centred, none
            return
        near = (self.raw_lengths <= 2).all() and not self.left_out
        for rows in panels(self._rows, self._matrix[0].nbytes):
            panel = self._matrix[rows]
            yield (rows, panel, self._mean) if near else (rows, panel - self._mean, none)

    def split(self, x: Array) -> tuple[Array | float, Array]:
        """The intercept, and the coefficients of the matrix's own columns."""
        return (x[0], x[1:]) if self._intercept else (0.0, x)

    def unknown(self, x: Array) -> Array:
        """The z that fits as x does."""
        offset, slopes = self.split(x)
        z = np.where(self._scale > 0, slopes, 0) / np.where(self._scale > 0, self._scale, 1)
        return np.vstack([(offset + self._mean @ slopes) * self._root, z]) if self.constants else z

    def answer(self, z: Array) -> Array:
        slopes = self._scale * z[self.constants :]
        offset = z[0] / self._root - self._mean @ slopes
        if self._constant is not None:
            slopes[self._constant] = offset / self._level
        return np.vstack([offset, slopes]) if self._intercept else slopes

    def transposed_answer(self, v: Array) -> Array:
        """The transpose of the linear map `answer`."""
        offset, slopes = self.split(v)
        if self._constant is not None:
            offset = slopes[self._constant] / self._level
        z = self._scale * (slopes - np.outer(self._mean, offset))
        return np.vstack([offset / self._root, z]) if self.constants else z

    def project(self, r: Array) -> Array:
        """Return D^H times the scaled r."""
        total = self.weights.sum(r)
        if self.constants:
            r = r - total / self.weights.total
        r = self.weights.weighted(r)
        # A huge matrix times a huge r would overflow before the scaling brought it back.
        norms = column_norms(r)
        r = r / np.where(norms > 0, norms, 1)
        centred = adjoint_product(self._matrix, r) - np.outer(self._mean.conj(), r.sum(axis=0))
        slopes = self._scale * centred * norms
        slopes += self._scale * np.outer(self._sums.conj(), total / self.weights.total)
        return np.vstack([total / self._root, slopes]) if self.constants else slopes

    def gradient(self, misfit: Array, slopes: Array) -> Array:
        """The direction in z in which the squared misfit and the ridge term fall fastest."""
        gradient = self.project(misfit)
        gradient[self.constants :] -= self._ridge * self._scale * slopes
        return gradient

    def normal_matrix(self, memory: int) -> Any:
        """D^H D, with the ridge term."""
        matrix, scale, first = self._matrix, self._scale[:, 0], self.constants
        columns, penalty = len(scale), self.penalty
        if sparse.issparse(matrix):
            products = float(np.square(np.diff(self._sparse_centred.indptr), dtype=float).sum())
            require_memory("the normal matrix", 3 * 16 * min(products, float(columns) ** 2), memory)
            design = self.sparse_matrix()
            ridge = sparse.diags_array(np.r_[np.zeros(first), penalty])
            if products < 20 * columns**2:
                return sparse.csr_array(design.conj().T @ design + ridge)
            # The product reads rows in no order, so it is quicker on runs that stay in the cache.
            row_bytes = design.data.nbytes // self._rows
            runs = (
                design[rows] for rows in panels(self._rows, row_bytes, max(1 << 20, 4 * columns**2))
            )
            return sparse.csr_array(
                sum((run.conj(copy=False).T @ run).toarray() for run in runs) + ridge
            )
        require_memory("the normal matrix", 2 * (columns + first) ** 2 * matrix.itemsize, memory)
        normal = np.zeros((columns + first,) * 2, matrix.dtype)
        normal[:first, :first] = 1
        gram = normal[first:, first:]
        with safe_threads(len(gram)):
            for piece in panels(self._rows, matrix[0].nbytes, 32 << 20):
                panel = self.weights.scaled(matrix[piece] - self._mean, piece) * scale
                gram += panel.conj().T @ panel
        gram[np.diag_indices(columns)] += penalty
        return normal


def _dense_columns(
    matrix: Array, weights: RowWeights, centre: bool, memory: int
) -> tuple[Array, Array, Array]:
    """Each column's mean, its largest entry, and its sum of squares in units of that entry."""
    pieces = list(panels(len(matrix), matrix[0].nbytes))
    peaks = [np.abs(weights.scaled(matrix[piece], piece)).max(axis=0) for piece in pieces]
    peak = _divisors(np.max(peaks, axis=0))
    mean = _means(matrix, weights) if centre else np.zeros(matrix.shape[1], matrix.dtype)
    squares = np.zeros(matrix.shape[1])
    for piece in pieces:
        panel = weights.scaled(matrix[piece] - mean, piece) / peak
        squares += np.einsum("ij,ij->j", panel.conj(), panel).real
    return mean, peak, squares


def _sparse_columns(
    matrix: Any, weights: RowWeights, centre: bool, memory: int
) -> tuple[Array, Array, Array]:
    rows, columns = matrix.shape
    mean = np.zeros(columns, matrix.dtype)
    if centre:
        # Centring fills a column, but one that is over half zeros is near its centre anyway.
        pattern = sparse.csr_array(
            (np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape
        )
        full = np.flatnonzero(2 * weights.sum(pattern) > weights.total)
        require_memory("centring", 3 * 16 * rows * len(full), memory)
        mean[full] = _means(matrix[:, full].toarray(), weights)
    matrix = weights.scaled(_centred(matrix, mean))
    sizes, peak = np.abs(matrix.data), np.zeros(columns)
    np.maximum.at(peak, matrix.indices, sizes)
    peak = _divisors(peak + np.abs(mean) * weights.roots.max())
    return mean, peak, np.bincount(matrix.indices, (sizes / peak[matrix.indices]) ** 2, columns)


def _centred(matrix: Any, mean: Array) -> Any:
    if not mean.any():
        return matrix
    return matrix - sparse.csr_array(np.ones((matrix.shape[0], 1))) @ sparse.csr_array(mean[None])


def _means(matrix: Array, weights: RowWeights) -> Array:
    mean = weights.mean(matrix)
    # A second pass makes the mean of a constant column exact, so that it centres to zero.
    pieces = panels(len(matrix), matrix[0].nbytes)
    return mean + sum(weights.sum(matrix[piece] - mean, piece) for piece in pieces) / weights.total


def _constant_column(matrix: Any, weights: RowWeights) -> list[int]:
    """The index of a column that has one nonzero number in all rows that count, if any has."""
    first = dense(matrix[weights.first : weights.first + 1])[0]
    candidates = np.flatnonzero(first)
    for piece in panels(matrix.shape[0], first[candidates].nbytes):
        if len(candidates):
            differs = dense(matrix[piece][:, candidates]) != first[candidates]
            candidates = candidates[weights.sum(differs, piece) == 0]
    return candidates[:1].tolist()


def _divisors(peak: Array) -> Array:
    return np.where(peak > 0, peak, 1.0)


def _scales(squares: Array, peak: Array, ridge: float) -> Array:
    """What gives each column, with its ridge term, unit length; 0 for an empty column."""
    lengths = np.hypot(np.sqrt(squares) * peak, math.sqrt(ridge))
    return (lengths > 0) / _divisors(lengths)
