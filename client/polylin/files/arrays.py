"""Turn what a file claims into an array, after checking the claim."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polylin.files.memory import memory_bytes
from polylin.files.source import Source

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Array | sparse.csr_array

# Even an empty row or column costs a pointer, and an entry in each vector of a solve.
_BYTES_PER_ROW = 128

_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
SYMMETRIES = ("general", *_MIRRORS)


def check_shape(
    source: Source, shape: tuple[int, int], line: int | None = None, *, symmetry: str = "general"
) -> None:
    size = f"{shape[0]:,} x {shape[1]:,}"
    if min(shape) < 1:
        raise source.error(f"a matrix of {size} has no entries", line)
    if max(shape) * _BYTES_PER_ROW > memory_bytes():
        raise source.error(f"a matrix of {size} cannot fit in memory", line)
    if symmetry != "general" and shape[0] != shape[1]:
        raise source.error(f"a {symmetry} matrix is square, but this one is {size}", line)


def as_matrix(source: Source, value: Any) -> Matrix:
    """A dense or sparse array from a binary file, as float64 or complex128 in two dimensions."""
    check_numeric(source, value.dtype, value.shape)
    dtype = np.complex128 if value.dtype.kind == "c" else np.float64
    if not sparse.issparse(value):
        return np.array(value, dtype=dtype).reshape(len(value), -1)
    if value.format in ("csr", "csc", "bsr"):
        # SciPy's kernels trust the indices, and its own check skips a matrix that claims no
        # entries. COO is checked when it is built.
        if (value.indptr[1:] < value.indptr[:-1]).any():
            raise source.error("the row or column pointers of the sparse matrix decrease")
        value.check_format(full_check=True)
    value = value.astype(dtype)
    matrix = sparse.csr_array(value.reshape(-1, 1) if value.ndim == 1 else value)
    matrix.sum_duplicates()
    return matrix


def check_numeric(source: Source, dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
    if dtype.kind not in "biufc":
        raise source.error(f"holds values of type {dtype}, not numbers")
    if len(shape) not in (1, 2):
        raise source.error(f"holds an array of {len(shape)} dimensions, not a vector or a matrix")
    check_shape(source, (shape[0], shape[1] if len(shape) == 2 else 1))


def to_dense(source: Source, matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = matrix.shape
    if rows * columns * matrix.dtype.itemsize > memory_bytes() // 2:
        raise source.error(f"{columns:,} vectors of {rows:,} entries cannot fit in memory")
    return matrix.toarray()


def from_entries(
    source: Source,
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    values: Array,
    *,
    symmetry: str,
    lines: Array,
) -> sparse.csr_array:
    """A matrix from entries numbered from 1, each read from the given line. Repeats add up."""

    def refuse(wrong: Array, cause: str) -> None:
        if wrong.any():
            k = wrong.argmax()
            raise source.error(f"entry ({rows[k]}, {columns[k]}) {cause}", lines[k])

    refuse(
        (rows < 1) | (rows > shape[0]) | (columns < 1) | (columns > shape[1]),
        f"is outside the {shape[0]} x {shape[1]} matrix, whose indices start at 1",
    )
    index = np.int32 if max(shape) < 2**31 else np.int64
    i, j = (rows - 1).astype(index), (columns - 1).astype(index)
    if symmetry != "general":
        mirrored, off = _MIRRORS[symmetry](values), i != j
        refuse(~off & (mirrored != values), f"has a value that no {symmetry} diagonal can have")
        if (rows < columns).any() and (rows > columns).any():
            # Mirroring a file that holds both triangles would double them.
            twice = off & np.isin(rows * shape[0] + columns, columns * shape[0] + rows)
            refuse(twice, f"is also given in the other triangle, but the matrix is {symmetry}")
        i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirrored[off]]
    return sparse.coo_array((values, (i, j)), shape=shape).tocsr()


def from_triangle(source: Source, size: int, values: Array, symmetry: str) -> Array:
    """A full matrix from the columns of its lower triangle."""
    mirror = _MIRRORS[symmetry]
    stored = np.triu(np.ones((size, size), bool), 1 if symmetry == "skew-symmetric" else 0)
    matrix = np.zeros((size, size), values.dtype)
    matrix[stored] = mirror(values)
    matrix.T[stored] = values
    if (matrix.diagonal() != mirror(matrix.diagonal())).any():
        raise source.error(f"the diagonal has a value that no {symmetry} matrix can have")
    return matrix
