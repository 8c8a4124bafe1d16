"""Cut text into rows of cells, a block at a time, with no Python loop over the rows."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, repeat
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from polylin.files.arrays import Array
from polylin.files.numerals import Numerals
from polylin.files.source import Source

T = TypeVar("T")

# Small enough for a block's arrays to stay in the processor's cache.
_BLOCK = 1 << 17

# A spreadsheet's error value in the first column is a broken row, not a comment.
_COMMENT = re.compile(r"^[ \t]*(?!#N/A|#DIV/0!|#[A-Z]+[!?])(?:[#%]|//[ \t]|```).*", re.MULTILINE)
_TRAILING_COMMENT = re.compile(r'[ \t][#%] [^"\n]*$', re.MULTILINE)
_NUMBERS = re.compile(r"[-+.\deE\s]*")
_SPACE = re.compile(r"[^\S\n]")


class Cells:
    """The cells of a block in UTF-8, each followed by a zero byte, which no text holds."""

    def __init__(self, data: bytes) -> None:
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)
        self.data = data
        self.lengths = np.diff(ends, prepend=-1) - 1
        self.begins = ends - self.lengths

    @classmethod
    def trimmed(cls, cells: Iterable[str]) -> "Cells":
        return cls(encode("\0".join([*map(str.strip, cells), ""])))

    @cached_property
    def text(self) -> Array:
        return np.fromiter(decode(self.data).split("\0"), object, len(self.begins))

    def only(self, positions: Array) -> "Cells":
        """The cells at these rising positions, so that no others need become strings."""
        if len(positions) == len(self.begins):
            return self
        wanted = np.zeros(len(self.begins), bool)
        wanted[positions] = True
        return Cells(np.frombuffer(self.data, np.uint8)[wanted.repeat(self.lengths + 1)].tobytes())


def encode(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def decode(data: bytes) -> str:
    return data.decode(errors="surrogatepass")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    width: int  # with them


@dataclass(frozen=True)
class Rows:
    """Rows that are not blank; row k has the `widths[k]` cells from position `starts[k]` on."""

    cells: Cells
    starts: Array
    widths: Array
    filled: Array  # the widths without empty cells at the end
    lines: Array

    def __iter__(self) -> Iterator[Row]:
        for start, width, filled, line in zip(
            self.starts, self.widths, self.filled, self.lines, strict=True
        ):
            yield Row(int(line), self.cells.text[start : start + filled].tolist(), int(width))

    def where(self, keep: Array) -> "Rows":
        return Rows(
            self.cells, self.starts[keep], self.widths[keep], self.filled[keep], self.lines[keep]
        )

    def grid(self, source: Source, width: int) -> Array:
        """The text of the cells as a rectangle, which they must form."""
        self.require_width(source, width)
        return self.text(range(width))

    def require_width(self, source: Source, width: int, advice: str = "") -> None:
        require_width(source, width, self.widths, self.filled, self.lines, advice)

    def text(self, columns: Sequence[int]) -> Array:
        """Return the cells of these rising columns, as a rectangle of strings."""
        positions = self.starts[:, None] + np.array(columns, int)
        return self.cells.only(positions.ravel()).text.reshape(positions.shape)

    def numbers(
        self,
        numerals: Numerals,
        columns: Sequence[int],
        names: Sequence[str] = (),
        advice: str = "",
    ) -> Array:
        """Return the same as numbers. The columns' `names` and the `advice` are for errors."""
        return numerals.read_cells(self.text(columns), self.lines, names, advice)

    def names(self, rows: Array, columns: Array) -> tuple[Cells, Array]:
        """Return the block's cells, and where among them the given rows and columns are."""
        return self.cells, (self.starts[rows] + columns).ravel()


def require_width(
    source: Source, width: int, widths: Array | int, filled: Array, lines: Array, advice: str
) -> None:
    ragged = (widths < width) | (filled > width)
    if ragged.any():
        k = ragged.argmax()
        found = f"{filled[k]} value{'s' if filled[k] > 1 else ''}"
        raise source.error(f"has {found} instead of {width}{advice}", lines[k])


def split_rows(
    source: Source, delimiter: str | None, first_line: int = 1, *, mixed_width: int = 0
) -> Iterator[Rows]:
    """The rows from `first_line` on. With no delimiter, white space separates the cells.

    Among numbers, spaces count as tabs where that alone gives the rows `mixed_width` cells.
    """
    mixed_width *= delimiter == "\t" and source.delimiter is None
    for line, block in _blocks(source, first_line):
        if any(mark in block for mark in "#%/`"):
            block = _without_comments(source, block, line, delimiter or " \t")
            if delimiter is None:
                block = _TRAILING_COMMENT.sub("", block)
        if quotes := '"' in block:
            cells, widths, lines = _split_quoted(source, block, delimiter, line)
        else:
            cells, widths = _split_plain(block, delimiter)
            if mixed_width and " " in block and widths.min() < mixed_width:
                spaced = _split_plain(block, None)
                if np.isin(spaced[1], (0, mixed_width)).all() and _NUMBERS.fullmatch(block):
                    cells, widths = spaced
            lines = line + np.arange(len(widths))
        starts, filled = widths.cumsum() - widths, widths
        if not cells.lengths.all():
            counted = np.where(cells.lengths, np.arange(1, len(cells.lengths) + 1), 0)
            last_filled = np.r_[0, np.maximum.accumulate(counted)]
            filled = np.maximum(last_filled[starts + widths] - starts, 0)
            source.empty_rows.update(lines[(filled == 0) & (widths > (not quotes))].tolist())
        if filled.any():
            yield Rows(cells, starts, widths, filled, lines).where(filled > 0)


def body(rows: Sequence[T]) -> Sequence[T]:
    """The later rows of a sample, which are past any title and header."""
    return rows[len(rows) // 2 :]


def leading_blanks(cells: list[str]) -> int:
    return next(j for j, cell in enumerate(cells) if cell)


def first_lines(source: Source) -> list[str]:
    """The first lines that are neither blank nor comments."""
    blocks = (_without_comments(source, text, line, "\t;|, ") for line, text in _blocks(source, 1))
    lines = (line for block in blocks for line in block.split("\n") if line.strip())
    return [line[:_BLOCK] for line in islice(lines, 200)]


def comment_above(source: Source, line: int, delimiter: str | None) -> list[str]:
    """The cells of a comment right above a line, where NumPy and SNAP put column names."""
    above = source.text[: source.offset_of_line(line)].rstrip().rpartition("\n")[2]
    if not _COMMENT.match(above):
        return []
    cells = [cell.strip(' "') for cell in above.lstrip("#%/ \t").split(delimiter)]
    # The mark may be a name itself, as in `#,area,price`.
    return [cells[0] or above.strip()[0], *cells[1:]] if cells else []


def _without_comments(source: Source, block: str, line: int, delimiters: str) -> str:
    """Blank the comments, and record them. No line inside a quoted cell is one."""
    if not _COMMENT.search(block):
        return block
    pattern = rf"(?P<comment>^(?!{source.not_comment}){_COMMENT.pattern})"
    if '"' in block:
        pattern += rf'|(?<![^\n{re.escape(delimiters)}])(?! (?<=  )) *+"[^"]*+(?:""[^"]*+)*+"'
    counted = 0

    def blank(match: re.Match[str]) -> str:
        nonlocal line, counted
        if not match["comment"]:
            return match[0]
        line, counted = line + block.count("\n", counted, match.start()), match.start()
        source.comments[line] = match[0]
        return ""

    return re.sub(pattern, blank, block, flags=re.MULTILINE)


def _blocks(source: Source, line: int) -> Iterator[tuple[int, str]]:
    text = source.text
    start = source.offset_of_line(line)
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        end = _past_open_quote(text, start, end)
        block = text[start:end]
        source.progress(start / len(text))
        yield line, block if block.endswith("\n") else block + "\n"
        start, line = end, line + block.count("\n")


def _past_open_quote(text: str, start: int, end: int) -> int:
    """Move the end of a block out of a quoted cell that holds a line break."""
    quotes, limit = text.count('"', start, end), min(len(text), end + _BLOCK)
    while quotes % 2 and end < limit:
        start, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', start, end)
    return end


def _split_plain(block: str, delimiter: str | None) -> tuple[Cells, Array]:
    if delimiter is None and not block.isascii():
        block = _SPACE.sub(" ", block)
    raw = np.frombuffer(encode(block), np.uint8)
    newline = raw == ord("\n")
    if delimiter is None:
        gap = (raw == ord(" ")) | ((raw >= ord("\t")) & (raw <= ord("\r")))
        closes = gap & ~np.r_[True, gap[:-1]]
        cells = Cells((raw * ~gap)[closes | ~gap].tobytes())
    else:
        closes = newline | (raw == ord(delimiter))
        data = (raw * ~closes).tobytes()
        padded = b" " in data or b"\t" in data or not data.isascii()
        cells = Cells.trimmed(decode(data[:-1]).split("\0")) if padded else Cells(data)
    marks = np.flatnonzero(closes | newline)
    return cells, np.diff(closes[marks].cumsum()[newline[marks]], prepend=0)


def _split_quoted(
    source: Source, block: str, delimiter: str | None, line: int
) -> tuple[Cells, Array, Array]:
    if delimiter is None:
        block = block.replace("\t", " ")
    elif '" ' in block:
        block = re.sub(f'" +(?=[{re.escape(delimiter)}\n])', '"', block)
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
    return Cells.trimmed(chain.from_iterable(rows)), widths, line + np.r_[0, last_lines][:-1]
