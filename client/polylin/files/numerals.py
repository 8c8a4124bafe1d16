"""Read numbers as people and programs spell them, and refuse a spelling with two meanings."""

import cmath
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from polylin.files.arrays import Array
from polylin.files.names import quoted
from polylin.files.source import Source

_LOOSE_REAL = r"[.,]?\d[\d.,'\u2019\s]*(?:[ed]?[-+\u2212]\d+|[ed]\d+)?"
_NUMERAL = re.compile(
    rf"[-+\u2212($€£\s]*(?:{_LOOSE_REAL}(?:[-+]\s*{_LOOSE_REAL})?[ij]?|nan|inf|infinity)[)%$€£\s]*",
    re.IGNORECASE,
)
_MISSING = re.compile(r"|[-?.]|n/?a|null|none|#n/a|#div/0!|#[a-z]+[!?]", re.IGNORECASE)
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\1\d{3})*(?!\d)")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
WHOLE_NUMBER = re.compile("-?[0-9]{1,18}")
BOOLEANS = {"true": "1", "false": "0"}
_SPELLINGS = str.maketrans("\u2212dDiI", "-eejj")


def is_numeral(cell: str) -> bool:
    """Whether a cell is meant as a number, even if it cannot be read as one."""
    return len(cell) < 100 and _NUMERAL.fullmatch(_narrow(cell)) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_numeral(cell) and not is_missing(cell)


def counts_from(first: int, cells: list[str]) -> bool:
    """Return True if the cells are the whole numbers from `first` on, in order."""
    return cells == list(map(str, range(first, first + len(cells))))


def _narrow(cell: str) -> str:
    """Full-width digits and signs as their ASCII forms."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def read_indices(source: Source, cells: Array, lines: Array) -> Array:
    """Whole numbers, from a flat array of cells and the line of each."""
    if "_" not in "".join(cells.tolist()):
        with suppress(ValueError, OverflowError):
            return cells.astype(np.int64)
    k = next(k for k, cell in enumerate(cells) if not re.fullmatch(r"[-+]?\d{1,18}", cell))
    raise source.error(f"{quoted(cells[k])} is not a row or column number", lines[k])


class Numerals:
    """Reads the numbers of one file, which all share one decimal mark."""

    def __init__(self, source: Source, delimiter: str | None = None, mark: str | None = None):
        self._source = source
        self._delimiter = delimiter
        self._mark = source.decimal or ("." if source.frame else mark)

    def read_cells(self, grid: Array, lines: Array, names: Sequence[str], advice: str) -> Array:
        """Like `read`, for a table: a column that begins with True or False holds 1 and 0."""
        for j, top in enumerate(grid[0].tolist()):
            if top.lower() in BOOLEANS:
                column = grid[:, j].tolist()
                grid[:, j] = list(map(BOOLEANS.get, map(str.lower, column), column))
        if self._source.frame and not self._source.decimal:
            # The numbers around it have no spelling that would tell its mark.
            for cell, line in zip(grid.ravel(), lines.repeat(grid.shape[1]), strict=True):
                if _THOUSANDS_OR_DECIMALS.fullmatch(cell):
                    cause = "is text with two readings; pass --decimal . or --decimal ,"
                    raise self._source.error(f"{quoted(cell)} {cause}", line)
        return self.read(grid, lines, names, advice)

    def read(
        self, grid: Array, lines: Array, names: Sequence[str] = (), text_advice: str = ""
    ) -> Array:
        """A rectangle of cells as finite float64, or complex128 if any cell is complex."""
        cells = grid.ravel().tolist()
        joined = "\0".join(cells)
        self._mark = self._mark or self._find_mark(joined, cells, lines.repeat(grid.shape[1]))
        values = self._read_plain(joined, cells)
        if values is None:
            numbers = []
            for k, cell in enumerate(cells):
                try:
                    numbers.append(self._read_one(cell, text_advice))
                except ValueError as fault:
                    row, column = divmod(k, grid.shape[1])
                    where = f"in column {quoted(names[column])}, " if names else ""
                    raise self._source.error(f"{where}{fault}", lines[row]) from None
            values = np.array(numbers)
        return values.reshape(grid.shape)

    def _read_plain(self, joined: str, cells: list[str]) -> Array | None:
        # Python reads 1_0 as ten.
        if "_" in joined or (self._mark == "," and "." in joined):
            return None
        if self._mark == "," and cells:
            cells = joined.replace(",", ".").split("\0")
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _read_one(self, cell: str, text_advice: str) -> float | complex:
        if is_missing(cell):
            raise ValueError(
                f"a value is missing ({quoted(cell)})" if cell else "a value is missing"
            )
        if not is_numeral(cell):
            raise ValueError(f"{quoted(cell)} is not a number{text_advice}")
        mark, other = (",", ".") if self._mark == "," else (".", ",")
        text = cell if "inf" in cell.lower() else _narrow(cell).translate(_SPELLINGS)
        # A lone 1.234 among decimal commas may as well be a slip as a thousand.
        sure = self._source.decimal or mark in text or not _THOUSANDS_OR_DECIMALS.fullmatch(text)
        if sure and (grouped := _GROUPED.match(text)) and grouped[1] != mark:
            text = grouped[0].replace(grouped[1], "") + text[grouped.end() :]
        if other in text:
            way = "; see --decimal"
            if not sure:
                way = f", unless it has thousands; if so, pass --decimal {mark}"
            raise ValueError(f"{quoted(cell)} is not a number with the decimal mark '{mark}'{way}")
        text = text.replace(mark, ".")
        try:
            value = complex(re.sub(r"\s*([-+])\s*", r"\1", text)) if "j" in text else float(text)
        except ValueError:
            raise ValueError(f"{quoted(cell)} is not a plain number{text_advice}") from None
        if not cmath.isfinite(value):
            raise ValueError(f"{quoted(cell)} is not a finite number")
        return value

    def _find_mark(self, joined: str, cells: list[str], lines: Array) -> str | None:
        """The decimal mark that these cells show, or None if they are whole numbers."""
        if "," not in joined:
            if "." not in joined:
                return None
            # Semicolons come from countries where a point may mark thousands.
            if self._delimiter != ";":
                return "."
        doubtful = None
        for cell, line in zip(cells, lines, strict=True):
            marks = re.findall("[.,]", cell)
            if not marks or not is_numeral(cell):
                continue
            if _THOUSANDS_OR_DECIMALS.fullmatch(cell):
                doubtful = doubtful or (cell, line)
            elif len(marks) > 1 and len(set(marks)) == 1 and _GROUPED.fullmatch(cell):
                return "." if marks[0] == "," else ","
            else:
                return marks[-1]
        if doubtful:
            raise self._source.error(
                f"{quoted(doubtful[0])} may have three decimals or a mark for thousands; "
                "pass --decimal . or --decimal ,",
                doubtful[1],
            )
        return None
