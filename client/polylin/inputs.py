"""Turning what users pass into arrays that can be sent."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from polylin.labels import Labels, Names, aligned, in_order, reordered, unlabelled, warn_if_shuffled
from polylin_common.arrays import Array, ArraySpec
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput
from polylin_common.matrices import to_arrays
from polylin_common.operators import panels

# A lazy matrix is asked for about so much at a time, or for one row of its chunks up to the second.
SLICE_BYTES, LARGEST_SLICE_BYTES = 16 << 20, 512 << 20
_LABELS = {"matrix": "the matrix", "q": "Q", "modes": "the near null space"}
_LABELS |= {name: each.field for name, each in COMPANIONS.items() if each.is_weights}


def numbers(name: str, value: Any) -> Array:
    """An array of numbers in whatever dtype it has, so that a mapped file is not copied."""
    if hasattr(value, "__dask_graph__"):
        # Its own conversion would drop a mask.
        value = value.compute()
    if np.ma.is_masked(value):
        raise InvalidInput(f"{name} has masked entries; fill them first")
    try:
        array = value.toarray() if sparse.issparse(value) else np.asarray(value)
    except ValueError:
        raise InvalidInput(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "biufc":
        raise InvalidInput(f"{name} must hold numbers, not {type(value).__name__} of {array.dtype}")
    return array


def columns(name: str, value: Any) -> Array:
    """A vector or several, as a float64 or complex128 matrix."""
    array = numbers(name, value)
    if array.ndim not in (1, 2):
        raise InvalidInput(f"{name} must have the shape (N,) or (N, k), not {array.shape}")
    array = np.asarray(array, complex if array.dtype.kind == "c" else float)
    return array[:, None] if array.ndim == 1 else array


class LazyRows:
    """A dense matrix that is read by row slices: an HDF5, Zarr or Dask array, or the like."""

    def __init__(self, name: str, source: Any, first: Array) -> None:
        self._name, self._source = name, source
        self.shape = (int(source.shape[0]), first.shape[1])
        self.ndim, self.dtype = 2, first.dtype
        if "complex" in str(getattr(source, "dtype", "")):
            self.dtype = np.dtype(complex)

    @classmethod
    def of(cls, name: str, source: Any) -> "LazyRows | None":
        """None for what is in memory anyway, or cannot be sliced by rows."""
        shape = getattr(source, "shape", None)
        in_memory = isinstance(source, np.ndarray) or hasattr(source, "iloc")
        if in_memory or not (isinstance(shape, Sequence) and len(shape) == 2):
            return None
        if not all(isinstance(size, int | np.integer) and size > 0 for size in shape):
            return None
        try:
            first = source[0:1]
        except (TypeError, KeyError):
            if hasattr(source, "__getitem__") and not hasattr(source, "__array__"):
                raise
            return None
        if hasattr(source, "__array__") and np.shape(first) != (1, shape[1]):
            return None
        return cls(name, source, _rows_of(name, first, slice(0, 1), shape[1]))

    def panels(self, dtype: np.dtype[Any]) -> Iterator[Array]:
        count, width = self.shape
        step = max(1, SLICE_BYTES // (width * dtype.itemsize))
        # A stored chunk is decoded whole for any of its rows, so slices end where chunks do.
        with contextlib.suppress(AttributeError, TypeError, LookupError):
            height = int(np.ravel(self._source.chunks[0])[0])
            if 0 < height * width * dtype.itemsize <= LARGEST_SLICE_BYTES:
                step = max(1, step // height) * height
        for rows in panels(count, 1, step):
            block = _rows_of(self._name, self._source[rows], rows, width)
            if block.dtype.kind == "c" and dtype.kind != "c":
                raise InvalidInput(
                    f"{self._name} starts real, and is complex from row {rows.start} on; "
                    "give it a complex `dtype`"
                )
            # The source may reuse its buffer for the next slice, before these have been sent.
            yield from _converted(block, dtype, copy=True)


def _rows_of(name: str, piece: Any, rows: slice, width: int) -> Array:
    block, wanted = numbers(name, piece), (rows.stop - rows.start, width)
    if block.shape != wanted:
        raise InvalidInput(
            f"rows {rows.start}:{rows.stop} of {name} have the shape {block.shape}, not {wanted}"
        )
    return block


def _converted(array: Array, dtype: np.dtype[Any], copy: bool | None = None) -> Iterator[Array]:
    for rows in panels(len(array), array[:1].size * dtype.itemsize):
        yield np.array(array[rows], dtype, order="C", copy=copy)


class MatrixUpload:
    """Matrices on their way to the master. A dense one is read and converted a panel at a time."""

    def __init__(
        self, matrices: Mapping[str, Any], square: bool = False, wanted: Names | None = None
    ) -> None:
        """`square` and `wanted` are for `labels.aligned`. A Q is taken by position."""
        found = {name: unlabelled(_LABELS[name], value) for name, value in matrices.items()}
        # A vector goes with the matrix as it was given, and so must follow if that is reordered.
        nodes_as_given = found["matrix"][1].rows
        found["matrix"] = aligned(*found["matrix"], square, None if "q" in found else wanted)
        if "q" in found:
            given = found["matrix"][1].columns
            if wanted is not None and given is not None and list(given) != list(wanted):
                raise InvalidInput("an update with a Q must keep the order of the system's columns")
            warn_if_shuffled("Q", found["q"][1].rows, found["matrix"][1].rows)
        for name in found.keys() & {"modes", "weights"}:
            warn_if_shuffled(_LABELS[name], found[name][1].rows, found["matrix"][1].rows)
        read = {name: _matrix(name, v) for name, (v, _) in found.items() if name != "dangling"}
        self.matrix = read["matrix"]
        if "dangling" in found:
            size = self.matrix.shape[0]
            vector = in_order("dangling", matrices["dangling"], nodes_as_given, size, by_node=True)
            read["dangling"] = reordered(
                _matrix("dangling", vector), nodes_as_given, found["matrix"][1].rows
            )
        if "modes" in read and read["modes"].dtype.kind == "c" != self.matrix.dtype.kind:
            raise InvalidInput("the near null space of a real matrix must be real")
        # The entries of y are the columns of Q, if there is one.
        own, q = found["matrix"][1], found.get("q", (None, Labels()))[1]
        self.labels = (
            own
            if "q" not in found
            else Labels(q.rows if q.columns is None else q.columns, own.columns)
        )
        self.labels = replace(self.labels, weighted="weights" in found)
        self._arrays: dict[str, Any] = to_arrays(read)
        is_complex = any(array.dtype.kind == "c" for array in self._arrays.values())
        self._dtype = np.dtype(complex if is_complex else float)
        self.specs = [
            ArraySpec(name, self._dtype_of(name).name, array.shape)
            for name, array in self._arrays.items()
        ]

    def _dtype_of(self, name: str) -> np.dtype[Any]:
        is_weights = name in COMPANIONS and COMPANIONS[name].is_weights
        has_entries = name.partition(".")[2] in ("", "data") and not is_weights
        return self._dtype if has_entries else self._arrays[name].dtype

    def panels(self) -> Iterator[Array]:
        for name, array in self._arrays.items():
            dtype = self._dtype_of(name)
            yield from (
                array.panels(dtype) if isinstance(array, LazyRows) else _converted(array, dtype)
            )


def _matrix(name: str, value: Any) -> Any:
    label = _LABELS[name]
    matrix: Any = value
    if hasattr(value, "matvec") and not hasattr(value, "__getitem__"):
        raise InvalidInput(
            f"{label} is a LinearOperator, but workers need its entries; give an array, a sparse "
            "matrix, or an object with a `shape` whose slices M[i:j] compute those rows"
        )
    if name in COMPANIONS:
        matrix = columns(label, value)
    elif not sparse.issparse(value):
        matrix = LazyRows.of(label, value) or numbers(label, value)
    if name == "q" and matrix.ndim == 1:
        matrix = sparse.diags_array(columns(label, matrix)[:, 0])
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InvalidInput(f"{label} must have rows and columns, not the shape {matrix.shape}")
    if not sparse.issparse(matrix):
        return matrix
    if not matrix.dtype.isnative:
        # SciPy can hold such values, but do nothing with them.
        matrix = copy.copy(matrix)
        matrix.data = matrix.data.astype(matrix.dtype.newbyteorder("="))
    return sparse.csr_array(matrix)
