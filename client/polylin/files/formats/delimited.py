"""Tables of numbers, separated by commas, semicolons, tabs, bars or white space."""

import re
from collections.abc import Sequence

import numpy as np

from polylin.files.arrays import Array, Matrix
from polylin.files.blocks import blocks, head
from polylin.files.layout import Layout, account_for_rows, find_layout, is_counting
from polylin.files.names import listing, quoted
from polylin.files.numerals import Numerals
from polylin.files.rows import first_lines
from polylin.files.source import Source
from polylin.files.table import Table, other_columns
from polylin_common.errors import FileError

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def read_table(source: Source, ignore: Sequence[str] = (), text_advice: str = "") -> Table:
    return _read(source, find_layout(source), ignore, text_advice)


def read_vectors(source: Source, length: int | None = None) -> Matrix:
    if length is not None and source.header is not False and not source.own_header:
        _settle_header(source, length)
    layout = find_layout(source)
    _refuse_split_decimals(source, layout)
    return _read(source, layout).values


def _refuse_split_decimals(source: Source, layout: Layout) -> None:
    if layout.delimiter != "," or layout.width != 2 or source.decimal or source.frame:
        return
    lines = first_lines(source)
    numbers = [line.strip() for line in lines if re.match(r"\s*[-+]?\d.*,", line)]
    # Only a header with a comma in it speaks for two columns.
    if layout.has_header and ("," in lines[0] or sum("," in line for line in lines) > len(numbers)):
        return
    if len(numbers) > 1 and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", s) for s in numbers):
        raise source.error(
            f"{quoted(numbers[0])} may be one number or two; "
            "pass --decimal , for one column or --decimal . for two",
            layout.first_line,
        )


def _settle_header(source: Source, length: int) -> None:
    """A first row of numbers is a header only if there is one row too many with it."""
    asked, source.header = source.header, False
    try:
        layout = find_layout(source)
    except FileError:
        source.header = asked
        return
    if not (asked or layout.above):
        _refuse_split_decimals(source, layout)
    count = sum(len(rows.lines) for rows in blocks(source, layout.delimiter, layout.first_line))
    first = next(row for row in head(source, layout.delimiter) if row.line == layout.first_line)
    if count == length + 1 and is_counting(first) and not layout.above:
        source.header = True
    elif asked and not layout.above and length in (count, layout.width if count == 1 else None):
        source.header = False
        source.account.warnings.append("--header is not applied, as the matrix needs every row")
    else:
        source.header = asked


def _read(
    source: Source, layout: Layout, ignore: Sequence[str] = (), text_advice: str = ""
) -> Table:
    index = source.index_columns
    kept = other_columns(layout.names, [*ignore, *index], source.name)
    names, margin = tuple(layout.names[j] for j in kept), layout.width - len(layout.names)
    columns = [margin + j for j in kept]
    numerals, values = Numerals(source, layout.delimiter), []
    for rows in blocks(source, layout.delimiter, layout.first_line):
        rows.require_width(source, layout.width)
        values.append(rows.numbers(numerals, columns, names, text_advice))
    # A label among the numbers is refused above, but one in a skipped column would go unseen.
    others = sorted({*range(layout.width)} - {*columns})
    skipped, labelling = rows.text(others), [layout.names.index(name) for name in index] or [0]
    is_label = np.isin(others, labelling)
    if _is_total(skipped[-1], is_label) and not any(_is_total(x, is_label) for x in skipped[:-1]):
        advice = "" if source.frame else ", or start it with #"
        raise source.error(f"is a row of totals; delete it{advice}", rows.lines[-1])
    header = [name for name in layout.names if layout.has_header and name not in index]
    account_for_rows(source, layout.delimiter, layout.width, header, layout.above)
    if labels := int(skipped[:, :margin].astype(bool).any(axis=0).sum()):
        which = "column" if labels == 1 else f"{labels} columns"
        source.account.skipped.append(f"the unnamed first {which} as row labels")
    if index:
        source.account.skipped.append(f"the row labels {listing(index, 5)}")
    if layout.doubt:
        source.account.warnings.append(layout.doubt)
    left_out = {j: layout.names[j] for j in sorted({*range(len(layout.names))} - {*kept})}
    return Table(names, np.concatenate(values), source.name, left_out)


def _is_total(cells: Array, is_label: Array) -> bool:
    """pandas labels its margins `All`, which elsewhere in a row is an ordinary word."""
    return "All" in cells[is_label] or any(map(_TOTAL.fullmatch, cells))
