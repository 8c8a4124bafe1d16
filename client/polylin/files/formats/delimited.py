"""Tables of numbers, separated by commas, semicolons, tabs, bars or white space."""

import re
from collections.abc import Sequence

import numpy as np

from polylin.files.arrays import Matrix
from polylin.files.layout import Layout, account_for_rows, find_layout, is_counting
from polylin.files.names import quoted
from polylin.files.numerals import Numerals, booleans_as_numbers
from polylin.files.rows import first_lines, head, split_rows
from polylin.files.source import Source
from polylin.files.table import Table, other_columns
from polylin_common.errors import FileError

_TOTAL = re.compile(r"(?i:(grand )?(totals?|sum):?)|All")


def read_table(source: Source, ignore: Sequence[str] = (), text_advice: str = "") -> Table:
    return _read(source, find_layout(source), ignore, text_advice)


def read_vectors(source: Source, length: int | None = None) -> Matrix:
    if length is not None and source.header is not False and not source.typed:
        _settle_header(source, length)
    layout = find_layout(source)
    if layout.delimiter == "," and layout.width == 2 and not (layout.has_header or source.decimal):
        lines = [line.strip() for line in first_lines(source) if re.match(r"\s*[-+]?\d", line)]
        if len(lines) > 1 and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", s) for s in lines):
            raise source.error(
                f"{quoted(lines[0])} may be one number or two; "
                "pass --decimal , for one column or --decimal . for two",
                layout.first_line,
            )
    return _read(source, layout).values


def _settle_header(source: Source, length: int) -> None:
    """A first row of numbers is a header only if there is one row too many with it."""
    asked, source.header = source.header, False
    try:
        layout = find_layout(source)
    except FileError:
        source.header = asked
        return
    count = sum(len(rows.lines) for rows in split_rows(source, layout.delimiter, layout.first_line))
    first = next(row for row in head(source, layout.delimiter) if row.line == layout.first_line)
    if count == length + 1 and is_counting(first) and not layout.above:
        source.header = True
    elif asked and length in (count, layout.width if count == 1 else None):
        source.header = False
    else:
        source.header = asked


def _read(
    source: Source, layout: Layout, ignore: Sequence[str] = (), text_advice: str = ""
) -> Table:
    kept = other_columns(layout.names, ignore, source.name)
    names = tuple(layout.names[j] for j in kept)
    columns = np.array(kept) + layout.width - len(layout.names)
    numerals = Numerals(source, layout.delimiter)
    blocks = []
    for rows in split_rows(source, layout.delimiter, layout.first_line):
        grid = rows.grid(source, layout.width)
        cells = booleans_as_numbers(grid[:, columns])
        blocks.append(numerals.read(cells, rows.lines, names, text_advice))
    # A label among the numbers is refused above, but one in a skipped column would go unseen.
    if any(_TOTAL.fullmatch(cell) for cell in grid[-1]) and not any(
        _TOTAL.fullmatch(cell) for cell in grid[:-1].flat
    ):
        raise source.error("is a row of totals; delete it, or start it with #", rows.lines[-1])
    header = layout.names if layout.has_header else ()
    account_for_rows(source, layout.delimiter, layout.width, header, layout.above)
    if layout.width > len(layout.names):
        source.account.skipped.append("the unnamed first column as row labels")
    if layout.doubt:
        source.account.warnings.append(layout.doubt)
    left_out = {j: layout.names[j] for j in sorted({*range(len(layout.names))} - {*kept})}
    return Table(names, np.concatenate(blocks), source.name, left_out)
