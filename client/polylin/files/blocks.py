"""A table's rows, a block at a time, whether they are lines of text or rows of a frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from polylin.files.arrays import Array
from polylin.files.frame import Frame, is_filled, name_of, names_of
from polylin.files.numerals import Numerals
from polylin.files.rows import Cells, Row, Rows, require_width, split_rows
from polylin.files.source import Source

_HEAD_ROWS, _HEAD_CELLS = 1000, 50_000
_FRAME_BLOCK_ROWS = 1 << 15


@dataclass(frozen=True)
class FrameRows:
    """Some rows of a frame, none of them blank. It offers what `Rows` does for text."""

    columns: list[Array]
    filled: Array  # the widths without empty cells at the end
    lines: Array

    def __iter__(self) -> Iterator[Row]:
        for k, (filled, line) in enumerate(zip(self.filled, self.lines, strict=True)):
            cells = [name_of(column.item(k)) for column in self.columns[:filled]]
            yield Row(int(line), cells, len(self.columns))

    def require_width(self, source: Source, width: int, advice: str = "") -> None:
        require_width(source, width, len(self.columns), self.filled, self.lines, advice)

    def text(self, columns: Sequence[int]) -> Array:
        grid = np.empty((len(self.lines), len(columns)), object)
        for k, j in enumerate(columns):
            grid[:, k] = names_of(self.columns[j])
        return grid

    def numbers(
        self,
        numerals: Numerals,
        columns: Sequence[int],
        names: Sequence[str] = (),
        advice: str = "",
    ) -> Array:
        read = []
        for k, column in enumerate(self.columns[j] for j in columns):
            values = _typed_numbers(column)
            # These cells are numbers that were stored as text, or else are refused here.
            if (rest := ~np.isfinite(values)).any():
                cells = names_of(column[rest])[:, None]
                parsed = numerals.read_cells(cells, self.lines[rest], names[k : k + 1], advice)
                values = values.astype(parsed.dtype)
                values[rest] = parsed.ravel()
            read.append(values)
        return np.column_stack(read)

    def names(self, rows: Array, columns: Array) -> tuple[Cells, Array]:
        used, places = np.unique(columns, return_inverse=True)
        names = self.text(used.tolist())[rows, places.reshape(columns.shape)].ravel()
        return Cells.trimmed(names), np.arange(len(names))


Block = Rows | FrameRows


def blocks(
    source: Source, delimiter: str | None, first_line: int = 1, *, mixed_width: int = 0
) -> Iterator[Block]:
    """Yield the rows from `first_line` on. `split_rows` explains the other arguments."""
    if source.frame:
        return _frame_blocks(source, source.frame, first_line)
    return split_rows(source, delimiter, first_line, mixed_width=mixed_width)


def head(source: Source, delimiter: str | None) -> list[Row]:
    """Return enough of the first rows to tell a file's layout."""
    rows: list[Row] = []
    cells = 0
    for row in islice(chain.from_iterable(blocks(source, delimiter)), _HEAD_ROWS):
        rows.append(row)
        cells += row.width
        if cells > _HEAD_CELLS and len(rows) >= 10:
            break
    if not rows:
        raise source.nothing("holds no data")
    return rows


def _frame_blocks(source: Source, frame: Frame, first_line: int) -> Iterator[FrameRows]:
    height = len(frame.columns[0]) if frame.columns else 0
    for start in range(max(0, first_line - frame.first_line), height, _FRAME_BLOCK_ROWS):
        source.progress(start / height)
        columns = [column[start : start + _FRAME_BLOCK_ROWS] for column in frame.columns]
        present = np.array([is_filled(column) for column in columns])
        kept, filled = present.any(axis=0), len(columns) - present[::-1].argmax(axis=0)
        lines = frame.first_line + start + np.arange(len(filled))
        source.empty_rows.update(lines[~kept].tolist())
        if kept.any():
            yield FrameRows([column[kept] for column in columns], filled[kept], lines[kept])


def _typed_numbers(column: Array) -> Array:
    """Return the cells as float64, with NaN in place of the strings."""
    if column.dtype == object:
        column = np.where([isinstance(cell, str) for cell in column], np.nan, column)
    return column.astype(np.float64)
