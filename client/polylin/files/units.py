"""Recognise a row of units, such as `(kg)` or `m/s`, below a header."""

import re

from polylin.files.numerals import is_missing, is_numeral, is_word
from polylin.files.rows import Row, leading_blanks

UNIT = re.compile(r"[(\[].*[)\]]|[%$€£]|°.|[kcm]?[gm]|m?s|\w{1,3}/\w{1,3}")


def is_units(row: Row, above: Row) -> bool:
    """Whether a row gives the units for a header above it. Row labels have no name and no unit."""
    margin = leading_blanks(above.cells)
    are_names = len(above.cells) == row.width and all(map(is_word, above.cells[margin:]))
    under_names = are_names and all(map(is_missing, row.cells[:margin]))
    given = [cell for cell in row.cells if not is_missing(cell)]
    units = sum(bool(UNIT.fullmatch(cell)) for cell in given)
    return under_names and 2 * units >= len(given) > 0 and not any(map(is_numeral, given))


def is_units_not_names(row: Row, above: Row) -> bool:
    """As `is_units`, but not for a header such as `,m,f` below a title in the second column."""
    given = [cell for cell in row.cells if not is_missing(cell)]
    units = list(filter(UNIT.fullmatch, given))
    has_margin = not row.cells[0] and not above.cells[0]
    may_be_names = has_margin and all(len(unit) == 1 for unit in units)
    is_plain = units == given and row.line == above.line + 1
    return is_units(row, above) and (is_plain or not may_be_names)
