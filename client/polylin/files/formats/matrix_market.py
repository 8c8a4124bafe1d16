"""Matrix Market: matrices and vectors, as coordinates or arrays.

This reader takes the files that `plain_market` leaves, and names the line of a fault.
"""

import re
from dataclasses import dataclass

import numpy as np

from polylin.files.arrays import (
    SYMMETRIES,
    Array,
    Matrix,
    check_shape,
    from_entries,
    from_triangle,
)
from polylin.files.formats import plain_market
from polylin.files.names import listing, quoted
from polylin.files.numerals import Numerals, read_indices
from polylin.files.rows import split_rows
from polylin.files.source import Source

NAME = "Matrix Market"
FIRST_INDEX = 1

# Some collections write a single percent sign, and some put comments first.
_BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket\s+(?=matrix|vector)(.*)", re.I | re.M)
_VALUE_CELLS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_BANNER_WORDS = (("matrix", "vector"), ("coordinate", "array"), (*_VALUE_CELLS, "pattern"))


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    index_cells: int
    value_cells: int
    symmetry: str
    line: int


def recognises(source: Source) -> bool:
    # Without its banner, a coordinate file would pass for a table of three columns.
    named = re.search(r"\.mtx(\.gz|\.bz2|\.xz)?$", source.path.name, re.IGNORECASE)
    return bool(
        named
        or source.magic.startswith(b"%%MatrixMarket matrix ")
        or _BANNER.search(source.text, 0, 4096)
    )


def read(source: Source) -> Matrix:
    if (matrix := plain_market.read(source)) is not None:
        return matrix
    header = _read_header(source)
    indices, values, lines = _read_entries(source, header)
    if header.index_cells:
        rows = indices[:, 0]
        columns = indices[:, 1] if header.index_cells == 2 else np.ones_like(rows)
        return from_entries(
            source, header.shape, rows, columns, values, symmetry=header.symmetry, lines=lines
        )
    if header.symmetry == "general":
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    return from_triangle(source, header.shape[0], values, header.symmetry)


read_vectors = read


def _read_banner(source: Source) -> list[str]:
    banner = _BANNER.search(source.text, 0, 4096)
    example = "%%MatrixMarket matrix coordinate real general"
    if banner is None:
        raise source.error(f"expected a Matrix Market banner, such as '{example}'", 1)
    line = source.line_at(banner.start())
    words = [*banner[1].lower().split(), "general"][:4]
    if len(words) < 4:
        raise source.error(f"the banner is incomplete; a whole one is '{example}'", line)
    for word, known in zip(words, (*_BANNER_WORDS, SYMMETRIES), strict=True):
        if word not in known:
            raise source.error(f"the banner has {quoted(word)} for one of {listing(known)}", line)
    if words[1:3] == ["array", "pattern"]:
        raise source.error("an array cannot be a pattern", line)
    return words


def _read_header(source: Source) -> _Header:
    kind, storage, field, symmetry = _read_banner(source)
    row = next((row for rows in split_rows(source, None) for row in rows), None)
    if row is None:
        raise source.error("ends before the line that gives its size")
    expected = ["rows", "columns"] if kind == "matrix" else ["length"]
    dimensions = len(expected)
    if storage == "coordinate":
        expected.append("entries")
    if not re.fullmatch(" ".join(["[0-9]{1,30}"] * len(expected)), found := " ".join(row.cells)):
        raise source.error(f"expected '{' '.join(expected)}', found {quoted(found)}", row.line)

    sizes = list(map(int, row.cells))
    rows, columns = sizes[0], sizes[1] if kind == "matrix" else 1
    check_shape(source, (rows, columns), row.line, symmetry=symmetry)
    if storage == "coordinate":
        entries = sizes[-1]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    index_cells = dimensions if storage == "coordinate" else 0
    value_cells = _VALUE_CELLS.get(field, 0)
    return _Header((rows, columns), entries, index_cells, value_cells, symmetry, row.line)


def _read_entries(source: Source, header: _Header) -> tuple[Array, Array, Array]:
    """Indices, values and lines. Memory follows the entries found, never the header's claim."""
    split, width = header.index_cells, header.index_cells + header.value_cells
    numerals = Numerals(source, mark=".")
    blocks = [(np.empty(0, np.int64), np.empty((0, header.value_cells)), np.empty(0, np.int64))]
    for rows in split_rows(source, None, header.line + 1):
        grid = rows.grid(source, width)
        indices = read_indices(source, grid[:, :split].ravel(), rows.lines.repeat(split))
        blocks.append((indices, numerals.read(grid[:, split:], rows.lines), rows.lines))
    indices, parts, lines = map(np.concatenate, zip(*blocks, strict=True))

    if len(lines) < header.entries:
        raise source.error(
            f"promises {header.entries:,} entries, but the file ends after {len(lines):,}",
            header.line,
        )
    if len(lines) > header.entries:
        raise source.error(
            f"has more than the {header.entries:,} entries that line {header.line} promises",
            lines[header.entries],
        )
    values = parts[:, 0] if header.value_cells else np.ones(len(lines))
    if header.value_cells == 2:
        values = values + 1j * parts[:, 1]
    return indices.reshape(len(lines), split), values, lines
