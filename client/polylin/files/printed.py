"""Frames as pandas prints them: the index at the left, and each name flush with its column."""

import re
from itertools import pairwise
from typing import NamedTuple

from polylin.files.numerals import counts_from, is_numeral
from polylin.files.rows import Row
from polylin.files.source import Source

# So many rows are searched for the header, and so many below it must line up with it.
_ROWS = 10


class Printed(NamedTuple):
    rows: list[Row]
    header: int  # its position among the rows
    index_name: str


def with_printed_header(source: Source, rows: list[Row], delimiter: str | None) -> Printed | None:
    """If the rows are a printed frame, return them with a plain header.

    The new header has an empty name for the index, and keeps names with spaces in one piece.
    """
    if delimiter or source.header is False:
        return None
    for k, row in enumerate(rows[: min(_ROWS, len(rows) - 1)]):
        # If the index has a name, that has a line of its own.
        first = k + 1 + (len(rows[k + 1].cells) == 1)
        if names := _aligned_names(source, row, rows[first : first + _ROWS]):
            header = Row(row.line, ["", *names], len(names) + 1)
            index_name = rows[k + 1].cells[0] if first > k + 1 else ""
            return Printed([*rows[:k], header, *rows[first:]], k, index_name)
    return None


def _aligned_names(source: Source, header: Row, below: list[Row]) -> list[str]:
    if not below or not (text := source.line(header.line)).startswith("  "):
        return []
    lines = [source.line(row.line) for row in below]
    if (
        any(line[0].isspace() for line in lines)
        or len({tuple(_ends(line)[1:]) for line in lines}) > 1
    ):
        return []
    label_end, *ends = _ends(lines[0])
    if not ends or text[:label_end].strip() or not {*ends} <= {*_ends(text)}:
        return []
    names = [text[start:end].strip() for start, end in pairwise([0, *ends])]
    is_header = counts_from(0, names) or not any(map(is_numeral, names))
    has_labels = not any("." in row.cells[0] and is_numeral(row.cells[0]) for row in below)
    return names if is_header and has_labels and ends[-1] == len(text.rstrip()) else []


def _ends(line: str) -> list[int]:
    return [word.end() for word in re.finditer(r"\S+", line)]
