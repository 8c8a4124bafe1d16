"""Find the rows of a sheet that sum up other rows, such as totals, subtotals and means."""

import re
from collections.abc import Mapping
from typing import Any

# The row and the column of a cell, from 0.
Place = tuple[int, int]

_CELL = r"\$?([A-Z]{1,3})\$?(\d+)"
# A cell or a range of this sheet. Strings, and references to other sheets, match with no groups.
_REFERENCE = re.compile(rf'"[^"]*"|![$\w:]+|(?<![\w$]){_CELL}(?::{_CELL})?(?![\w(!])')
# A row number with no $ before it, which moves when a formula is filled down.
_MOVING_ROW = re.compile(r"(?<![\w.])(\$?[A-Z]{1,3})(\d+)(?![\w(!])")
# Excel writes these for the totals of a table, and they need not name a cell of their own column.
_TABLE_TOTAL = re.compile(r"SUBTOTAL\(|^=[\w.]+\(\w*\[[^]@#]*\]\)$")
_ADDS_UP = re.compile(rf"(SUM|SUBTOTAL|AVERAGE)\(|^=[+(]*{_CELL}(\+{_CELL})+\)?(/\d+)?$")
# A call that takes a range, but gives the value for one row. After a colon, it ends a range.
_LOOKUP = re.compile(
    r"(?<![\w:])([VHX]?LOOKUP|INDEX|X?MATCH|FORECAST[.A-Z]*|TREND|GROWTH)\([^()]*\)"
)


def first_summary(cells: list[list[Any]], formulas: Mapping[Place, str], sheet: str) -> int | None:
    """Return the first row with a formula that sums up other rows of its own column, if any."""
    name = re.escape(sheet.replace("'", "''"))
    own_sheet = re.compile(rf"(?<![\w']){name}!|'{name}'!")
    for (i, j), formula in sorted(formulas.items()):
        first = _first_row_summed(own_sheet.sub("", formula), i, j)
        if first is None or _is_filled_down(formulas, i, j):
            continue
        # A total above the header is skipped with the titles.
        if not any(map(_is_header, cells[i + 1 : first + 1])):
            return i
    return None


def _first_row_summed(formula: str, i: int, j: int) -> int | None:
    """Return None unless the formula sums up rows of column j, all on one side of row i."""
    while _LOOKUP.search(formula):
        formula = _LOOKUP.sub("0", formula)
    drawn = [
        range(int(top) - 1, int(bottom or top))
        for left, top, right, bottom in _REFERENCE.findall(formula)
        if left and column_of(left) <= j <= column_of(right or left)
    ]
    drawn = [rows for rows in drawn if i not in rows]
    if not drawn:
        return 0 if _TABLE_TOTAL.search(formula) else None
    first = min(rows.start for rows in drawn)
    # A formula that draws on both sides fills a gap, and one such as =2*A3-A2 takes a step.
    fills_a_gap = first < i < max(rows.start for rows in drawn)
    adds_up = max(map(len, drawn)) > 1 or _ADDS_UP.search(formula)
    return first if adds_up and not fills_a_gap else None


def _is_filled_down(formulas: Mapping[Place, str], i: int, j: int) -> bool:
    """Return True if the cell above or below has the same formula, moved by one row."""

    def moved(rows: int) -> str:
        return _MOVING_ROW.sub(lambda found: f"{found[1]}{int(found[2]) + rows}", formulas[i, j])

    return any(formulas.get((i + rows, j)) == moved(rows) for rows in (-1, 1))


def _is_header(row: list[Any]) -> bool:
    return any(row) and all(isinstance(cell, str) for cell in row)


def column_of(letters: str) -> int:
    """Return the position of a column such as AB, from 0."""
    return sum(26**k * (ord(letter) - 64) for k, letter in enumerate(reversed(letters))) - 1
