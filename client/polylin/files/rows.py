"""Cut text into rows of cells, a block at a time, with no Python loop over the rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from polylin.files.arrays import Array
from polylin.files.source import Source

# Small enough for a block's strings to stay in the processor's cache.
_BLOCK = 1 << 16
_HEAD_ROWS, _HEAD_CELLS = 1000, 50_000

# A spreadsheet's error value in the first column is a broken row, not a comment.
_COMMENT = re.compile(r"^[ \t]*(?!#N/A|#DIV/0!|#[A-Z]+[!?])(?:[#%]|//[ \t]).*", re.MULTILINE)
_TRAILING_COMMENT = re.compile(r'[ \t][#%] [^"\n]*$', re.MULTILINE)
_SPACE = re.compile(r"[^\S\n]")
# Text never holds a zero byte, so one can mark the end of a row among the cells.
_END = np.array("\0", dtype=object)


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    width: int  # with them


@dataclass(frozen=True)
class Rows:
    """Rows that are not blank; row k is `cells[starts[k] : starts[k] + widths[k]]`."""

    cells: Array
    starts: Array
    widths: Array
    filled: Array  # the widths without empty cells at the end
    lines: Array

    def __iter__(self) -> Iterator[Row]:
        for start, width, filled, line in zip(
            self.starts, self.widths, self.filled, self.lines, strict=True
        ):
            yield Row(int(line), self.cells[start : start + filled].tolist(), int(width))

    def where(self, keep: Array) -> "Rows":
        return Rows(
            self.cells, self.starts[keep], self.widths[keep], self.filled[keep], self.lines[keep]
        )

    def grid(self, source: Source, width: int, advice: str = "") -> Array:
        """The cells as a rectangle, which they must form."""
        ragged = (self.widths < width) | (self.filled > width)
        if ragged.any():
            k = ragged.argmax()
            found = f"{self.filled[k]} value{'s' if self.filled[k] > 1 else ''}"
            raise source.error(f"has {found} instead of {width}{advice}", self.lines[k])
        return self.cells[self.starts[:, None] + np.arange(width)]


def split_rows(source: Source, delimiter: str | None, first_line: int = 1) -> Iterator[Rows]:
    """The rows from `first_line` on. With no delimiter, white space separates the cells."""
    for line, block in _blocks(source.text, first_line):
        if "#" in block or "%" in block or "//" in block:
            block = _COMMENT.sub("", block)
            if delimiter is None:
                block = _TRAILING_COMMENT.sub("", block)
        if '"' in block:
            cells, starts, widths, lines = _split_quoted(source, block, delimiter, line)
        else:
            cells, starts, widths, lines = _split_plain(block, delimiter, line)
        filled = widths
        if (empty := cells == "").any():
            last = np.maximum.accumulate(np.where(empty, 0, np.arange(1, len(cells) + 1)))
            filled = np.maximum(np.r_[0, last][starts + widths] - starts, 0)
        if filled.any():
            yield Rows(cells, starts, widths, filled, lines).where(filled > 0)


def head(source: Source, delimiter: str | None) -> list[Row]:
    """Enough of the first rows to tell a file's layout."""
    rows: list[Row] = []
    cells = 0
    for row in islice(chain.from_iterable(split_rows(source, delimiter)), _HEAD_ROWS):
        rows.append(row)
        cells += row.width
        if cells > _HEAD_CELLS and len(rows) >= 10:
            break
    if not rows:
        raise source.error("holds no data")
    return rows


def first_lines(source: Source) -> list[str]:
    """The first lines that are neither blank nor comments."""
    blocks = (_COMMENT.sub("", block) for _, block in _blocks(source.text, 1))
    lines = (line for block in blocks for line in block.split("\n") if line.strip())
    return [line[:_BLOCK] for line in islice(lines, 200)]


def comment_above(source: Source, line: int, delimiter: str | None) -> list[str]:
    """The cells of a comment right above a line, where NumPy and SNAP put column names."""
    above = source.text[: _offset(source.text, line)].rstrip().rpartition("\n")[2]
    if not _COMMENT.match(above):
        return []
    return [cell.strip(' "') for cell in above.lstrip("#%/ \t").split(delimiter)]


def _offset(text: str, line: int) -> int:
    offset = 0
    for _ in range(line - 1):
        offset = text.find("\n", offset) + 1 or len(text)
    return offset


def _blocks(text: str, line: int) -> Iterator[tuple[int, str]]:
    start = _offset(text, line)
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        # A quoted cell may hold a line break, and must not be cut there.
        if text.count('"', start, end) % 2 and (close := text.find('"', end, end + _BLOCK)) > 0:
            quotes, scanned = 1, end
            while quotes % 2 and scanned < min(len(text), close + _BLOCK):
                previous, scanned = scanned, text.find("\n", scanned) + 1 or len(text)
                quotes += text.count('"', previous, scanned)
            end = scanned
        block = text[start:end]
        yield line, block if block.endswith("\n") else block + "\n"
        start, line = end, line + block.count("\n")


def _split_plain(block: str, delimiter: str | None, line: int) -> tuple[Array, ...]:
    gap = delimiter or " "
    pieces = block.replace("\n", f"{gap}\0{gap}").removesuffix(gap).split(delimiter)
    if delimiter and _SPACE.search(block.replace(delimiter, "")):
        pieces = list(map(str.strip, pieces))
    cells = np.fromiter(pieces, object, len(pieces))
    ends = np.flatnonzero(cells == _END)
    starts = np.r_[0, ends[:-1] + 1]
    return cells, starts, ends - starts, line + np.arange(len(ends))


def _split_quoted(
    source: Source, block: str, delimiter: str | None, line: int
) -> tuple[Array, ...]:
    if delimiter is None:
        block = block.replace("\t", " ")
    elif '" ' in block:
        block = re.sub(f'" +(?=[{delimiter}\n])', '"', block)
    reader = csv.reader(
        re.findall(".*\n", block), delimiter=delimiter or " ", skipinitialspace=True, strict=True
    )
    read: list[tuple[list[str], int]] = []
    try:
        read.extend(zip(reader, map(attrgetter("line_num"), repeat(reader)), strict=False))
    except csv.Error:
        line += read[-1][1] if read else 0
        raise source.error("a quoted value does not end where its cell ends", line) from None
    rows, last_lines = zip(*read, strict=True)
    widths = np.fromiter(map(len, rows), np.int64, len(rows))
    cells = np.fromiter(map(str.strip, chain.from_iterable(rows)), object)
    return cells, widths.cumsum() - widths, widths, line + np.r_[0, last_lines][:-1]
