"""The cells of a workbook's sheet or of a Parquet file, each in its own type."""

import math
import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Nested(str):
    """A cell that holds a list or a record. Its text is only the name of its type."""


class Column(Protocol):
    """A column gives its cells a slice at a time, so that they need not all exist at once.

    A slice is an array of numbers, with NaN for an empty cell, or else an array of objects:
    numbers and strings, with "" for an empty cell.
    """

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Frame:
    """A frame is a table whose cells were never text, as columns of equal length."""

    columns: list[Column]
    # The names of the columns, if the format keeps them apart from the rows. They count as line 1.
    header: list[str] = field(default_factory=list)
    # The names of the columns that hold pandas' index.
    index: list[str] = field(default_factory=list)

    @property
    def first_line(self) -> int:
        return 2 if self.header else 1

    def line_of(self, name: str) -> int | None:
        """Return the first line with a cell of this name."""
        found = (np.flatnonzero(names_of(column[:]) == name) for column in self.columns)
        rows = [k for each in found for k in each[:1]]
        return self.first_line + int(min(rows)) if rows else None


def text_cell(text: str) -> str:
    """Return a string as a text file would give it: trimmed, and with its accents composed."""
    return unicodedata.normalize("NFC", text.replace("\0", "").strip())


def is_filled(column: NDArray[Any]) -> NDArray[np.bool_]:
    return column != "" if column.dtype == object else ~np.isnan(column)


def name_of(cell: Any) -> str:
    """Return the text that names a cell. Equal numbers have one name, whatever their types."""
    if not isinstance(cell, float | Decimal):
        return str(cell)
    if not math.isfinite(cell):
        return "" if math.isnan(cell) else str(cell)
    if cell == int(cell):
        return str(int(cell))
    return repr(cell) if isinstance(cell, float) else f"{cell:f}".rstrip("0")


def names_of(column: NDArray[Any]) -> NDArray[Any]:
    if column.dtype.kind == "f" and (abs(column) < 2**63).all() and not (column % 1).any():
        column = column.astype(np.int64)
    cells = column.tolist()
    spell = str if set(map(type, cells)) <= {str, int} else name_of
    return np.fromiter(map(spell, cells), object, len(cells))
