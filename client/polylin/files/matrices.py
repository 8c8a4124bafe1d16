"""Read a matrix, vectors or a table from a file in any format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from polylin.files.account import counted
from polylin.files.arrays import Array, Matrix, to_dense
from polylin.files.formats import delimited, find_format, harwell_boeing
from polylin.files.names import listing, numbered_columns
from polylin.files.source import Options, StrPath, reading, split_name
from polylin.files.table import Table


def read_matrix(path: StrPath, **options: Unpack[Options]) -> Matrix:
    """A 2-D array or a CSR array, of float64 or complex128.

    A .npy file is memory-mapped instead, and keeps its own type and order. The options `decimal`,
    `encoding`, `header`, `delimiter` and `sheet` settle what a file leaves open. In every reader,
    a path such as `model.mat:K` picks one array of a .mat or .npz file, or one sheet of a workbook.
    """
    found = read_matrix_with_names(path, **options)
    return found.values if isinstance(found, Table) else found


def read_matrix_with_names(path: StrPath, **options: Unpack[Options]) -> Matrix | Table:
    """The same, but a `Table` if the file has a header that names the columns."""
    with reading(path, options) as source:
        if format := find_format(source):
            source.tell(_size(matrix := format.read(source)))
            return matrix
        table = delimited.read_table(source)
        source.tell(_size(table.values))
        return table.values if table.names == numbered_columns(len(table.names)) else table


def read_vectors(
    path: StrPath,
    *,
    length: int | None = None,
    each: str = "right-hand side",
    matrix_file: StrPath | None = None,
    **options: Unpack[Options],
) -> Array:
    """Right-hand sides: (N,) from a single row or column, else (N, k).

    From a file that holds a whole system, this is its right-hand side and not its matrix.
    `length` is the N that they must have, which also settles whether a first row is a header.
    `each` is what messages call one of the vectors. `matrix_file` is where the matrix was read
    from, so that it is not taken for its own right-hand side.
    """
    with reading(path, options) as source:
        if matrix_file and _is_same_file(split_name(matrix_file)[0], source.path):
            source.matrix_file = matrix_file
        format = find_format(source)
        read = format.read_vectors(source) if format else delimited.read_vectors(source, length)
        vectors = to_dense(source, read)
        has_parts = source.variable_read or format is harwell_boeing
        if source.matrix_file and not (has_parts or source.wanted_name):
            source.account.warnings.append("the matrix was read from this file too")
        size = _size(vectors)
        if 1 in vectors.shape:
            vectors = vectors.reshape(-1)
        else:
            size += f", so {counted(vectors.shape[1], each)}"
        if length not in (None, len(vectors)):
            found = f"has {counted(len(vectors), 'row')}, and the matrix has {length:,}"
            raise source.error(f"{found}; it was read as {source.account.line(size)}")
        source.tell(size)
        return vectors


def read_table(path: StrPath, *, ignore: Sequence[str] = (), **options: Unpack[Options]) -> Table:
    """Named columns, x1, x2, ... where the file has no names. Ignored ones may hold any text."""
    with reading(path, options) as source:
        if format := find_format(source):
            values = format.read(source)
            table = Table(numbered_columns(values.shape[1]), values, source.name).without(ignore)
        else:
            table = delimited.read_table(source, ignore, "; a column of text can be ignored")
        if ignored := [x for x in table.left_out.values() if x not in source.index_columns]:
            source.account.skipped.append(f"the ignored {listing(ignored, 5)}")
        source.tell(_size(table.values))
        return table


def _is_same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def _size(matrix: Matrix) -> str:
    return f"{counted(matrix.shape[0], 'row')}, {counted(matrix.shape[1], 'column')}"
