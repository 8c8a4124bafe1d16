"""NumPy's .npz: a sparse matrix from `scipy.sparse.save_npz`, or arrays from `numpy.savez`."""

import zipfile

import numpy as np
from scipy import sparse

from polylin.files.arrays import Matrix, as_matrix, check_numeric
from polylin.files.formats.npy import read_header
from polylin.files.memory import memory_bytes
from polylin.files.source import Source, parsing
from polylin.files.variables import pick_variable, refuse_a_name

NAME = "NumPy .npz"
FIRST_INDEX = 0

_INDEX_ARRAYS = ("shape", "indices", "indptr", "row", "col", "coords", "offsets")


def recognises(source: Source) -> bool:
    # A workbook is a zip archive too, so look at the name of the first member.
    name = source.magic[30:][: int.from_bytes(source.magic[26:28], "little")]
    return source.magic.startswith(b"PK\x03\x04") and name.endswith(b".npy")


def read(source: Source) -> Matrix:
    return _read(source, vectors=False)


def read_vectors(source: Source) -> Matrix:
    return _read(source, vectors=True)


def _read(source: Source, *, vectors: bool) -> Matrix:
    with parsing(source, ".npz"):
        shapes = _checked_shapes(source)
        with source.open() as file, np.load(file, allow_pickle=False) as arrays:
            if not {"format", "shape", "data"} <= set(arrays):
                return as_matrix(source, arrays[pick_variable(source, shapes, vectors=vectors)])
            refuse_a_name(source)
            check_numeric(source, np.dtype(float), tuple(arrays["shape"].tolist()))
        with source.open() as file:
            return as_matrix(source, sparse.load_npz(file))


def _checked_shapes(source: Source) -> dict[str, tuple[int, ...]]:
    """NumPy allocates what a header claims, and SciPy rounds indices that are not whole."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > memory_bytes() // 2:
            raise source.error("unpacks to more than the memory can take")
        is_sparse = "format.npy" in archive.namelist()
        shapes = {}
        for member in archive.infolist():
            with archive.open(member) as stream:
                shape, _, dtype = read_header(source, stream, member.file_size)
            name = member.filename.removesuffix(".npy")
            if is_sparse and name in _INDEX_ARRAYS and dtype.kind not in "iu":
                raise source.error(f"the array '{name}' holds {dtype}, not whole numbers")
            shapes[name] = shape if dtype.kind in "biufc" else ()
    return shapes
