"""Tables of numbers, separated by commas, semicolons, tabs, bars or white space."""

import re
from collections.abc import Sequence

import numpy as np

from polylin.files.arrays import Matrix
from polylin.files.layout import Layout, find_layout
from polylin.files.names import quoted
from polylin.files.numerals import Numerals
from polylin.files.rows import first_lines, split_rows
from polylin.files.source import Source
from polylin.files.table import Table, other_columns

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(source: Source, ignore: Sequence[str] = (), text_advice: str = "") -> Table:
    return _read(source, find_layout(source), ignore, text_advice)


def read_vectors(source: Source) -> Matrix:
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


def _read(
    source: Source, layout: Layout, ignore: Sequence[str] = (), text_advice: str = ""
) -> Table:
    kept = other_columns(layout.names, ignore, str(source.path))
    names = tuple(layout.names[j] for j in kept)
    columns = np.array(kept) + layout.width - len(layout.names)
    numerals = Numerals(source, layout.delimiter)
    blocks = []
    for rows in split_rows(source, layout.delimiter, layout.first_line):
        grid = rows.grid(source, layout.width)
        blocks.append(numerals.read(grid[:, columns], rows.lines, names, text_advice))
    # A label among the numbers is refused above, but one in a skipped column would go unseen.
    if any(_TOTAL.fullmatch(cell) for cell in grid[-1]) and not any(
        _TOTAL.fullmatch(cell) for cell in grid[:-1].flat
    ):
        raise source.error("is a row of totals; delete it, or start it with #", rows.lines[-1])
    return Table(names, np.concatenate(blocks), str(source.path))
