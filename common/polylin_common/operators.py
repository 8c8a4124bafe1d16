"""The iteration matrix A, as the master holds it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polylin_common.arrays import CHUNK_BYTES, Array
from polylin_common.errors import InvalidInput
from polylin_common.on_disk import on_disk, read
from polylin_common.work import checkpoint

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# BLAS copies the matrix before it multiplies several columns, which takes three times as long as
# one column does. That does not pay for so few.
FEW_COLUMNS = 3
CACHED_BYTES = 384 << 10
# Up to this many, that copy is still much of the time. It is a sixth quicker as the right factor.
SOME_COLUMNS, PANEL_ROWS = 32, 128
# A product with a matrix on disk reads so much at a time.
DISK_PANEL_BYTES = 4 << 20


def panels(rows: int, row_bytes: int, limit: int = CHUNK_BYTES, first: int = 0) -> Iterator[slice]:
    """Cut the rows from `first` up to `rows` into runs of at most `limit` bytes, or of one row."""
    step = max(1, limit // max(1, row_bytes))
    for start in range(first, rows, step):
        checkpoint()
        yield slice(start, min(start + step, rows))


def product(matrix: Any, x: Array) -> Array:
    """`matrix @ x` for 2-D x, without the complex copy of a real matrix that NumPy would make."""
    checkpoint()
    if x.dtype.kind == "c" and matrix.dtype.kind != "c":
        return np.ascontiguousarray(matrix @ np.ascontiguousarray(x).view(float)).view(complex)
    if on_disk(matrix):
        return _from_disk(matrix, x, np.zeros((len(matrix), 0)))[0]
    if 1 < x.shape[1] <= SOME_COLUMNS and isinstance(matrix, np.ndarray):
        return _by_panels(matrix, x)
    return matrix @ x


def _from_disk(matrix: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return M x and M^T y from one reading of M, in the order in which it is stored."""
    if matrix.strides[0] < matrix.strides[1]:
        return _from_disk(matrix.T, y, x)[::-1]
    forward = np.empty((len(matrix), x.shape[1]), np.result_type(matrix, x))
    backward = np.zeros((y.shape[1], matrix.shape[1]), np.result_type(matrix, y))
    for rows in panels(len(matrix), matrix[:1].nbytes, DISK_PANEL_BYTES):
        panel = read(matrix[rows], ahead=True)
        forward[rows] = panel @ x
        backward += y[rows].T @ panel
    return forward, np.ascontiguousarray(backward.T)


def _by_panels(matrix: Array, x: Array) -> Array:
    """A few columns take turns on a panel that stays in the cache."""
    few = x.shape[1] <= FEW_COLUMNS
    step = CACHED_BYTES // max(1, matrix[:1].nbytes) if few else PANEL_ROWS
    suits = matrix.flags.c_contiguous and matrix.nbytes >= 16 * CACHED_BYTES
    if not (suits and 4 <= step <= len(matrix) // 4):
        return matrix @ x
    whole, columns = len(matrix) - len(matrix) % step, np.ascontiguousarray(x.T)
    stack = matrix[:whole].reshape(-1, step, matrix.shape[1])
    products = (stack[:, None] @ columns[:, :, None])[..., 0] if few else columns @ stack.mT
    return np.vstack([products.mT.reshape(whole, -1), matrix[whole:] @ x])


def adjoint_product(matrix: Any, x: Array) -> Array:
    """The conjugate transpose of `matrix` times x, without forming it."""
    if matrix.dtype.kind == "c":
        return (matrix.T @ x.conj()).conj()
    return product(matrix.T, x)


def accumulate(
    form: str, width: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array
) -> None:
    """out += A x, for a matrix in "csr" or "csc" form. The two may share memory."""
    from scipy.sparse import _sparsetools

    checkpoint()
    # SciPy would silently work on a copy of anything else.
    assert x.dtype == out.dtype == data.dtype and x.flags.c_contiguous and out.flags.c_contiguous
    arrays = (indptr, indices, data, x.reshape(-1), out.reshape(-1))
    if x.shape[1] == 1:
        getattr(_sparsetools, f"{form}_matvec")(len(out), width, *arrays)
    else:
        getattr(_sparsetools, f"{form}_matvecs")(len(out), width, x.shape[1], *arrays)


def checked_csr(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> csr_array:
    """Build a CSR matrix from untrusted arrays. SciPy's kernels would follow any index."""
    from scipy.sparse import csr_array

    rows, columns = shape
    if indices.dtype.kind != "i" or indptr.dtype.kind != "i" or data.dtype.kind not in "fc":
        raise InvalidInput("a sparse matrix needs integer indices and floating-point values")
    if data.ndim != 1 or indices.shape != data.shape or indptr.shape != (rows + 1,):
        raise InvalidInput("the arrays of a sparse matrix do not fit its shape")
    if indptr[0] != 0 or indptr[-1] != len(data) or (indptr[1:] < indptr[:-1]).any():
        raise InvalidInput("the row pointers of a sparse matrix must rise from 0 to its nonzeros")
    if len(indices) and not 0 <= indices.min() <= indices.max() < columns:
        raise InvalidInput(f"a sparse matrix has a column index outside 0 to {columns - 1}")
    return csr_array((data, indices, indptr), shape=shape)


@dataclass(frozen=True)
class Operator:
    """The matrix `shift I + diag(left) matrix diag(right)`.

    A dense `matrix` may be a mapped file far larger than memory, so it is never scaled as a whole.
    A sparse one has no scaling left to apply; `Operator.scaled` sees to that.
    """

    matrix: Any
    shift: float = 0.0
    left: Array | None = None
    right: Array | None = None

    @classmethod
    def scaled(cls, matrix: Any, shift: float, left: Array, right: Array | None = None) -> Operator:
        if isinstance(matrix, np.ndarray):
            return cls(matrix, shift, left, right)
        from scipy import sparse

        result = sparse.diags_array(left) @ matrix
        if right is not None:
            result = result @ sparse.diags_array(right)
        return cls(sparse.csr_array(result + shift * sparse.eye_array(len(left))))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.matrix.dtype

    @property
    def sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    def dot(self, x: Array) -> Array:
        return self._finish(self.left, product(self.matrix, _scale(self.right, x)), x)

    def transposed_dot(self, x: Array) -> Array:
        return self._finish(self.right, product(self.matrix.T, _scale(self.left, x)), x)

    def _finish(self, factors: Array | None, inner: Array, x: Array) -> Array:
        result = _scale(factors, inner)
        return result + self.shift * x if self.shift else result

    def rows(self, rows: slice, out: Array | None = None) -> Array:
        """Return some rows as a dense array, which is `out` if that is given."""
        block = self.matrix[rows].toarray() if self.sparse else read(self.matrix[rows], ahead=True)
        if self.left is None and out is None:
            return block
        out = np.multiply(block, 1 if self.left is None else self.left[rows, None], out=out)
        if self.right is not None:
            out *= self.right
        if self.shift:
            diagonal = np.arange(len(out))
            out[diagonal, diagonal + rows.start] += self.shift
        return out

    def row_panels(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """The rows from `start` to `stop`, as dense panels of about one chunk."""
        stop = self.shape[0] if stop is None else stop
        return map(self.rows, panels(stop, self.shape[1] * self.dtype.itemsize, first=start))


def products_together(scalings: Sequence[Operator], x: Array) -> list[tuple[Array, Array]]:
    """Return A x and A^T x for several scalings A of one matrix on disk, which is read once."""
    both = _from_disk(
        scalings[0].matrix,
        np.hstack([_scale(a.right, x) for a in scalings]),
        np.hstack([_scale(a.left, x) for a in scalings]),
    )
    forward, backward = (np.hsplit(each, len(scalings)) for each in both)
    return [
        (a._finish(a.left, one, x), a._finish(a.right, other, x))
        for a, one, other in zip(scalings, forward, backward, strict=True)
    ]


def _scale(factors: Array | None, x: Array) -> Array:
    return x if factors is None else factors[:, None] * x
