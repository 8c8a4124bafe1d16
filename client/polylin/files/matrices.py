"""Read a matrix, vectors or a table from a file in any format."""

from collections.abc import Sequence
from pathlib import Path

from polylin.files.arrays import Array, Matrix, to_dense
from polylin.files.formats import delimited, find_format
from polylin.files.names import numbered_columns
from polylin.files.source import Source, StrPath, reading
from polylin.files.table import Table


def read_matrix(
    path: StrPath,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> Matrix:
    """A 2-D array or a CSR array, of float64 or complex128.

    A .npy file is memory-mapped instead, and keeps its own type and order. The options settle
    what a text file leaves open: its decimal mark, its encoding, and whether it has a header.
    """
    with reading(Source(Path(path), decimal, encoding, header)) as source:
        format = find_format(source)
        return format.read(source) if format else delimited.read_table(source).values


def read_vectors(
    path: StrPath,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> Array:
    """Right-hand sides: (N,) from a single row or column, else (N, k).

    From a file that holds a whole system, this is its right-hand side and not its matrix.
    """
    with reading(Source(Path(path), decimal, encoding, header)) as source:
        format = find_format(source)
        read = format.read_vectors if format else delimited.read_vectors
        vectors = to_dense(source, read(source))
        return vectors.reshape(-1) if 1 in vectors.shape else vectors


def read_table(
    path: StrPath,
    *,
    ignore: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> Table:
    """Named columns, x1, x2, ... where the file has no names. Ignored ones may hold any text."""
    with reading(Source(Path(path), decimal, encoding, header)) as source:
        format = find_format(source)
        if format is None:
            return delimited.read_table(source, ignore, "; a column of text can be ignored")
        values = format.read(source)
        return Table(numbered_columns(values.shape[1]), values, str(path)).without(ignore)
