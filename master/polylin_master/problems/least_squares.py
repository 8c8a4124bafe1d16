"""Least squares, and the paper's gradient method: steps on the normal equations.

The unknown z belongs to a design matrix D whose columns have unit length, so nothing depends on
the units of the data. If the model has a constant term, asked for or as a column of its own, D
starts with that, and the other columns are centred. This removes the usual cause of
ill-conditioning, which the normal equations would square.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, adjoint_product, panels
from polylin_common.records import ProblemOptions
from polylin_master.numerics import column_norms
from polylin_master.problems.base import Problem, Stored, dense, require_memory
from polylin_master.spectrum import SAFETY, ritz_values


class LeastSquares(Problem):
    """Minimises |M x + c - y|^2 + ridge |x|^2. With an intercept, the answer is c and then x.

    The true residual is the gradient with respect to z, relative to the length of y (about its
    mean, with an intercept).
    """

    # The normal equations square the condition number, so the last digits are worth their rounds.
    margin = 1e-3

    @classmethod
    def derive(cls, options: ProblemOptions, stored: Stored, memory: int) -> Stored:
        if not 0 <= options.ridge < math.inf:
            raise InvalidInput(f"ridge must be zero or positive, not {options.ridge}")
        matrix = stored["matrix"]
        constant = [] if options.intercept or options.ridge else _constant_column(matrix)
        centring = replace(options, intercept=options.intercept or bool(constant))
        form = _sparse_normal if sparse.issparse(matrix) else _dense_normal
        normal, scale, mean = form(matrix, centring, memory)
        size = normal.shape[0]
        top = np.abs(ritz_values(lambda v: normal @ v, size, normal.dtype)).max() or 1.0
        derived = {"normal": normal, "scale": scale, "mean": mean, "step": np.r_[1 / SAFETY / top]}
        return derived | ({"constant": np.array(constant, np.int64)} if constant else {})

    def __init__(self, options: ProblemOptions, stored: Stored) -> None:
        super().__init__(options, stored)
        self._scale, self._mean = stored["scale"][:, None], stored["mean"]
        self._step = float(stored["step"][0])
        self._root = math.sqrt(self.rows)
        self._constant = int(stored["constant"][0]) if "constant" in stored else None
        # The number of constant columns in D.
        self._first = int(options.intercept or self._constant is not None)
        self._level = 1 if self._constant is None else self.matrix[0, self._constant]
        # The sums of the columns of D that were left sparse instead of centred.
        self._sums = np.zeros_like(self._mean)
        if self._first and sparse.issparse(self.matrix):
            self._sums = np.where(self._mean == 0, self.matrix.sum(axis=0), 0)
        self.columns += options.intercept
        normal = stored["normal"]
        self.a = Operator.scaled(normal, 1.0, np.full(normal.shape[0], -self._step))
        shift = np.linalg.norm(self._mean * stored["scale"]) + self._first / self._root
        self.error_gain = float(self._scale.max() + shift / abs(self._level))

    def start(self, y: Array, x0: Array | None) -> Array:
        offset, slopes = self._split(super().start(y, x0))
        z = np.where(self._scale > 0, slopes, 0) / np.where(self._scale > 0, self._scale, 1)
        return np.vstack([(offset + self._mean @ slopes) * self._root, z]) if self._first else z

    def answer(self, z: Array) -> Array:
        slopes = self._scale * z[self._first :]
        offset = z[0] / self._root - self._mean @ slopes
        if self._constant is not None:
            slopes[self._constant] = offset / self._level
        return np.vstack([offset, slopes]) if self.options.intercept else slopes

    def _split(self, x: Array) -> tuple[Array | float, Array]:
        """The intercept, and the coefficients of the matrix's own columns."""
        return (x[0], x[1:]) if self.options.intercept else (0.0, x)

    def source(self, y: Array) -> Array:
        return self._step * self._project(y)

    def reference(self, y: Array) -> Array:
        if not self._first:
            return column_norms(y)
        # A nearly constant y cannot be fitted more exactly than it was rounded.
        return np.maximum(column_norms(y - y.mean(axis=0)), 1e-6 * column_norms(y))

    def residual(self, z: Array, y: Array) -> tuple[Array, Array]:
        offset, slopes = self._split(self.answer(z))
        misfit = y - (self.matrix @ slopes + offset)
        gradient = self._project(misfit)
        gradient[self._first :] -= self.options.ridge * self._scale * slopes
        return self._step * gradient, self._size(gradient, misfit)

    def _size(self, gradient: Array, misfit: Array) -> Array:
        return column_norms(gradient)

    def _project(self, r: Array) -> Array:
        """D^H r."""
        total = r.sum(axis=0)
        if self._first:
            r = r - total / self.rows
        # A huge matrix times a huge r would overflow before the scaling brought it back.
        norms = column_norms(r)
        r = r / np.where(norms > 0, norms, 1)
        centred = adjoint_product(self.matrix, r) - np.outer(self._mean.conj(), r.sum(axis=0))
        slopes = self._scale * centred * norms
        slopes += self._scale * np.outer(self._sums.conj(), total / self.rows)
        return np.vstack([total / self._root, slopes]) if self._first else slopes


class Gradient(LeastSquares):
    """The same steps for M x = y, where success is a small y - M x."""

    margin = 0.1

    def _size(self, gradient: Array, misfit: Array) -> Array:
        return column_norms(misfit)


def _dense_normal(matrix: Array, options: ProblemOptions, memory: int) -> tuple[Array, ...]:
    rows, columns = matrix.shape
    first = int(options.intercept)
    require_memory("the normal matrix", 2 * (columns + first) ** 2 * matrix.itemsize, memory)
    pieces = list(panels(rows, matrix[0].nbytes, 32 << 20))
    peak = _divisors(np.max([np.abs(matrix[piece]).max(axis=0) for piece in pieces], axis=0))
    mean = _means(matrix) if first else np.zeros(columns, matrix.dtype)
    normal = np.zeros((columns + first,) * 2, matrix.dtype)
    normal[:first, :first] = 1
    gram = normal[first:, first:]
    for piece in pieces:
        panel = (matrix[piece] - mean) / peak
        gram += panel.conj().T @ panel
    scale = _scales(gram.diagonal().real, peak, options.ridge)
    gram *= scale * peak
    gram *= (scale * peak)[:, None]
    gram[np.diag_indices(columns)] += options.ridge * scale * scale
    return normal, scale, mean


def _sparse_normal(matrix: Any, options: ProblemOptions, memory: int) -> tuple[Any, Array, Array]:
    rows, columns = matrix.shape
    mean = np.zeros(columns, matrix.dtype)
    if options.intercept:
        # Centring fills a column, but one that is over half zeros is near its centre anyway.
        full = np.flatnonzero(2 * np.bincount(matrix.indices, minlength=columns) > rows)
        require_memory("centring", 3 * 16 * rows * len(full), memory)
        mean[full] = _means(matrix[:, full].toarray())
        matrix = matrix - sparse.csr_array(np.ones((rows, 1))) @ sparse.csr_array(mean[None])
    products = float(np.square(np.diff(matrix.indptr), dtype=float).sum())
    require_memory("the normal matrix", 3 * 16 * min(products, float(columns) ** 2), memory)
    peak = _divisors(abs(matrix).max(axis=0).toarray().ravel())
    squares = abs(matrix @ sparse.diags_array(1 / peak)).power(2).sum(axis=0)
    scale = _scales(squares, peak, options.ridge)
    design = matrix @ sparse.diags_array(scale)
    penalty = options.ridge * scale * scale
    if options.intercept:
        design = sparse.hstack([np.full((rows, 1), rows**-0.5), design])
        penalty = np.r_[0, penalty]
    normal = sparse.csr_array(design.conj().T @ design + sparse.diags_array(penalty))
    return normal, scale, mean


def _means(matrix: Array) -> Array:
    mean = matrix.mean(axis=0)
    # A second pass makes the mean of a constant column exact, so that it centres to zero.
    pieces = panels(len(matrix), matrix[0].nbytes)
    return mean + sum((matrix[piece] - mean).sum(axis=0) for piece in pieces) / len(matrix)


def _constant_column(matrix: Any) -> list[int]:
    """The index of a column whose entries are all one nonzero number, if there is one."""
    first = dense(matrix[:1])[0]
    candidates = np.flatnonzero(first)
    for piece in panels(matrix.shape[0], first[candidates].nbytes):
        if len(candidates):
            same = dense(matrix[piece][:, candidates]) == first[candidates]
            candidates = candidates[same.all(axis=0)]
    return candidates[:1].tolist()


def _divisors(peak: Array) -> Array:
    return np.where(peak > 0, peak, 1.0)


def _scales(squares: Array, peak: Array, ridge: float) -> Array:
    """What gives each column, with its ridge term, unit length; 0 for an empty column."""
    lengths = np.hypot(np.sqrt(squares) * peak, math.sqrt(ridge))
    return (lengths > 0) / _divisors(lengths)
