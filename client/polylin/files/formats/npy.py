"""NumPy's .npy: one dense array."""

import math
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from polylin.files.arrays import Array, check_numeric
from polylin.files.source import Source, parsing

NAME = "NumPy .npy"
FIRST_INDEX = 0


class Header(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    dtype: np.dtype[Any]


def recognises(source: Source) -> bool:
    return source.magic.startswith(b"\x93NUMPY")


def read(source: Source) -> Array:
    with parsing(source, ".npy"), source.open() as file:
        size = file.seek(0, 2)
        file.seek(0)
        shape, order, dtype = read_header(source, file, size)
        check_numeric(source, dtype, shape)
        shape = shape if len(shape) == 2 else (shape[0], 1)
        if source.mappable:
            return np.memmap(source.path, dtype, "r", file.tell(), shape, order)
        return np.frombuffer(file.read(), dtype, math.prod(shape)).reshape(shape, order=order)


read_vectors = read


def read_header(source: Source, file: IO[bytes], size: int) -> Header:
    """The header of an array, checked against the `size` bytes that hold both."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise source.error(
            "holds pickled objects, which could run code; "
            "save numbers with numpy.save or scipy.sparse.save_npz"
        )
    needed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed > present:
        raise source.error(
            f"is cut short: an array of shape {shape} takes {needed:,} bytes, not {present:,}"
        )
    return Header(shape, "F" if fortran else "C", dtype)
