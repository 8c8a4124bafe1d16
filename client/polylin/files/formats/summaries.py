"""Find the rows of a sheet that sum up other rows, such as totals, subtotals and means."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

# The row and the column of a cell, from 0.
Place = tuple[int, int]

_CELL = r"\$?([A-Z]{1,3})\$?(\d+)"
# A cell or a range of this sheet. Strings, and references to other sheets, match with no groups.
_REFERENCE = re.compile(rf'"[^"]*"|![$\w:]+|(?<![\w$]){_CELL}(?::{_CELL})?(?![\w(!])')
# These total a column of an Excel table, and need not name any cell.
_TABLE_TOTAL = re.compile(r"SUBTOTAL\(\d+,\w*\[|^=(SUM|AVERAGE)\(\w*\[[^]@#]*\]\)$")
_AGGREGATE = re.compile(r"(SUM|SUBTOTAL|AVERAGE)\(")


class _Sum(NamedTuple):
    """A formula that draws on other rows of its own column."""

    pattern: str  # the formula without the numbers of its rows
    rows: list[range]


def first_summary(cells: list[list[Any]], formulas: Mapping[Place, str]) -> int | None:
    """Return the first row whose formulas sum up other rows of their own columns, if any does."""
    sums = {place: found for place, text in formulas.items() if (found := _as_sum(text, place))}
    filled = [i for i, row in enumerate(cells) if any(cell != "" for cell in row)]
    per_column = Counter(j for _, j in sums)
    by_row: dict[int, list[_Sum]] = defaultdict(list)
    for (i, j), each in sums.items():
        if 2 * per_column[j] <= len(filled) and not _is_recurrence(sums, i, j):
            by_row[i].append(each)

    def is_summary(i: int) -> bool:
        typed_in = sum(
            not isinstance(cell, str) and (i, j) not in formulas for j, cell in enumerate(cells[i])
        )
        # Among numbers that were typed in, such a formula fills a gap in an observation.
        if typed_in > len(by_row[i]) and i != filled[-1]:
            return False
        # A total above the header is skipped with the titles.
        first_drawn = min((rows.start for each in by_row[i] for rows in each.rows), default=0)
        return not any(map(_is_header, cells[i + 1 : first_drawn + 1]))

    return next(filter(is_summary, sorted(by_row)), None)


def _as_sum(formula: str, place: Place) -> _Sum | None:
    i, j = place
    drawn = []
    for left, top, right, bottom in _REFERENCE.findall(formula):
        if left and _column(left) <= j <= _column(right or left):
            drawn.append(range(int(top) - 1, int(bottom or top)))
    drawn = [rows for rows in drawn if i not in rows]
    # One other cell alone is a copy or a step, and no summary.
    several = sum(map(len, drawn)) > 1 or (drawn and _AGGREGATE.search(formula))
    if several or _TABLE_TOTAL.search(formula):
        return _Sum(re.sub(_CELL, r"\1", formula), drawn)
    return None


def _is_recurrence(sums: Mapping[Place, _Sum], i: int, j: int) -> bool:
    """Return True if the next or the last row has the same formula, moved along the column."""
    own, neighbours = sums[i, j], (sums.get((k, j)) for k in (i - 1, i + 1))
    return any(x and x.pattern == own.pattern and x.rows != own.rows for x in neighbours)


def _is_header(row: list[Any]) -> bool:
    return any(row) and all(isinstance(cell, str) for cell in row)


def _column(letters: str) -> int:
    return sum(26**k * (ord(letter) - 64) for k, letter in enumerate(reversed(letters))) - 1
