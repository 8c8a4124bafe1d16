"""Headers of two rows, as pandas writes after a groupby and as people type above merged cells."""

import re
from dataclasses import dataclass

from polylin.files.names import ColumnName
from polylin.files.numerals import counts_from, is_word
from polylin.files.rows import Row

_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?(e[-+]\d+)?")


@dataclass(frozen=True)
class TwoRowHeader:
    """A header of two rows, and its place among a file's rows."""

    upper: Row
    lower: Row
    # The position of `upper`, and that of the first row of data.
    start: int
    end: int
    # So many first columns hold row labels.
    margin: int
    # The two rows as one, with no name for those columns.
    joined: Row

    @property
    def names_the_index(self) -> bool:
        """True if a third row gives the names of the row labels, as pandas writes them."""
        return self.end > self.start + 2

    @property
    def is_from_pandas(self) -> bool:
        """True if there are row labels, and they are named or an upper name spans two columns."""
        groups = self.upper.cells[self.margin :]
        return self.names_the_index or (self.margin > 0 and not _are_distinct(groups))


def find_two_row_header(rows: list[Row], data: int, width: int) -> TwoRowHeader | None:
    """Return the header, if it has two rows. The data seems to begin at `rows[data]`."""
    named = [
        k for k in (data - 1, data) if k >= 2 and _names_index(rows[k], rows[k - 2 : k], width)
    ]
    start, end = (named[0] - 2, named[0] + 1) if named else (data - 2, data)
    if start < 0 or end == len(rows):
        return None
    upper, lower = rows[start : start + 2]
    fits = max(len(upper.cells), len(lower.cells)) == width and upper.line + 1 == lower.line
    if not (fits and _has_only_names(upper) and _has_only_names(lower)):
        return None
    margin = len(rows[named[0]].cells) if named else [*map(bool, lower.cells)].index(True)
    if not named and _has_numeric_keys(upper, rows[end:], margin):
        margin = 1
    groups, names = ([*row.cells, *[""] * width][margin:width] for row in (upper, lower))
    is_title = sum(map(bool, groups)) < 2 and all(names) and not named
    if is_title or not all(group or name for group, name in zip(groups, names, strict=True)):
        return None
    joined = Row(lower.line, [*[""] * margin, *_joined(groups, names)], max(lower.width, width))
    return TwoRowHeader(upper, lower, start, end, margin, joined)


def _has_numeric_keys(upper: Row, below: list[Row], margin: int) -> bool:
    """Return True if the margin is what pandas writes after `reset_index`, and its keys are data.

    That is unnamed row numbers, and then the keys of a groupby, each with an upper name alone.
    """
    are_named = all(upper.cells[1:margin]) and any(upper.cells[margin:]) and not upper.cells[0]
    keys = [cell for row in below for cell in row.cells[1:margin]]
    are_numbers = bool(keys) and all(map(_PLAIN_NUMBER.fullmatch, keys))
    return are_named and are_numbers and counts_from(0, [row.cells[0] for row in below])


def _names_index(row: Row, above: list[Row], width: int) -> bool:
    margin = len(row.cells)
    unnamed = any(not any(each.cells[:margin]) for each in above)
    return unnamed and margin < width <= row.width and _has_only_names(row)


def _has_only_names(row: Row) -> bool:
    return all(is_word(cell) for cell in row.cells if cell)


def _joined(groups: list[str], names: list[str]) -> list[ColumnName]:
    """Name the columns by the lower row if that tells them apart, else by the upper, or by both."""
    # A merged cell keeps its text in its first column.
    for j in range(1, len(groups)):
        groups[j] = groups[j] or groups[j - 1]
    pairs = list(zip(groups, names, strict=True))
    both = [" ".join(filter(None, dict.fromkeys(pair))) for pair in pairs]
    lower = [name or group for group, name in pairs]
    shown = next(filter(_are_distinct, (lower, groups, both)), lower)
    return [ColumnName(shown[j], (*pairs[j], both[j])) for j in range(len(pairs))]


def _are_distinct(names: list[str]) -> bool:
    return len({*names} - {""}) == len(names)
