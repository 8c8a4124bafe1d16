"""Tell from a file's first rows what separates its cells and where its numbers begin."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from polylin.files.names import numbered_columns, quoted
from polylin.files.numerals import is_missing, is_numeral
from polylin.files.rows import Row, comment_above, first_lines, head
from polylin.files.source import Source

T = TypeVar("T")

_UNIT = re.compile(r"[(\[].*[)\]]|[%$€£]|°.|[kcm]?[gm]|m?s|\w{1,3}/\w{1,3}")
_WITH_COMMA = r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
_SPACED_NUMBERS = re.compile(rf"{_WITH_COMMA}(?:\s+{_WITH_COMMA})+")
_RULE = re.compile(r"[-=_+|:]{3,}")


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    first_line: int
    width: int
    names: tuple[str, ...]  # of the last columns; any before them are a margin or row labels
    has_header: bool


def body(rows: Sequence[T]) -> Sequence[T]:
    """The later rows of a sample, which are past any title and header."""
    return rows[len(rows) // 2 :]


def commonest(counts: Iterable[int]) -> int:
    """The most frequent count, and of those the largest."""
    return max(Counter(counts).items(), key=lambda item: item[::-1])[0]


def find_delimiter(source: Source) -> str | None:
    lines = [re.sub('"[^"]*"', '"', line) for line in body(first_lines(source))]
    lines = [re.sub(r",[ \t]+", ",", line).strip(" ") for line in lines]
    # The comma comes last because it also occurs in numbers and names.
    for delimiter in "\t;|,":
        if sum(delimiter in line.rstrip() for line in lines) * 2 < max(len(lines), 1):
            continue
        if delimiter == "\t" and _tabs_only_align(lines):
            return None
        if delimiter == "," and _commas_are_decimal(source, lines):
            return None
        return delimiter
    # A spreadsheet pads a single column too.
    return next((d for d in ";," if lines and lines[-1].endswith(d)), None)


def _commas_are_decimal(source: Source, lines: list[str]) -> bool:
    if source.decimal == ",":
        return not any('"' in line for line in lines)
    return all(_SPACED_NUMBERS.fullmatch(line) for line in lines)


def _tabs_only_align(lines: list[str]) -> bool:
    by_tab = {line.rstrip().count("\t") for line in lines}
    return len(by_tab) > 1 and len({len(line.split()) for line in lines}) == 1


def commented_names(source: Source, first: Row, width: int, delimiter: str | None) -> list[str]:
    names = comment_above(source, first.line, delimiter)
    return names if len(names) == width and all(map(_is_word, names)) else []


def is_units(row: Row, above: Row) -> bool:
    """Whether a row gives the units for a header above it."""
    under_names = len(above.cells) == row.width and all(map(_is_word, above.cells))
    given = [cell for cell in row.cells if not is_missing(cell)]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in given)
    return under_names and 2 * units >= len(given) > 0 and not any(map(is_numeral, given))


def find_layout(source: Source) -> Layout:
    """The layout of a table of numbers, below any titles and a header."""
    delimiter = find_delimiter(source)
    rows = [row for row in head(source, delimiter) if not all(map(_RULE.fullmatch, row.cells))]
    if not rows:
        raise source.error("holds no data")
    sample = body(rows)
    width = commonest(len(row.cells) for row in sample)
    sample = [row for row in sample if len(row.cells) == width]
    numeric = [
        j
        for j in range(width)
        if 2 * sum(is_numeral(row.cells[j]) for row in sample) >= len(sample)
    ]
    if not numeric:
        raise source.error("expected a row of numbers", rows[min(1, len(rows) - 1)].line)

    start = _first_data_row(rows, width, numeric)
    header = _pick_header(source, rows, start, width, delimiter)
    if header is rows[start]:
        start += 1
    if start == len(rows):
        raise source.error("has a header but no data", rows[-1].line)
    first = rows[start]

    names: list[str] = []
    if header:
        names = _header_names(source, header, first, width, delimiter)
    elif source.header is not False:
        names = commented_names(source, first, width, delimiter)
    width = max(width, len(names))
    # pandas and R leave the column of row labels unnamed.
    margin = _blanks(names) if names else min(_blanks(row.cells) for row in rows[start:])
    defaults = numbered_columns(width - margin)
    for name in names:
        source.require_decoded(name)
    kept = [" ".join(name.split()) or defaults[j] for j, name in enumerate(names[margin:])]
    return Layout(delimiter, first.line, width, tuple(kept) or defaults, bool(names))


def _is_word(cell: str) -> bool:
    return not is_numeral(cell) and not is_missing(cell)


def _blanks(cells: list[str]) -> int:
    return next(j for j, cell in enumerate(cells) if cell)


def _first_data_row(rows: list[Row], width: int, numeric: list[int]) -> int:
    """Where the data begins. A damaged row counts, so that it is reported and not skipped."""
    for k, (_, cells, _) in enumerate(rows):
        if not any(map(_is_word, cells)):
            return k
        under = [cells[j] for j in numeric if j < len(cells)]
        if len(cells) == width and any(map(is_numeral, under)) and not _header_follows(rows, k):
            return k
        if k and _is_empty_record(rows[k], rows[k - 1], width, numeric):
            return k
        if 2 * sum(map(is_numeral, cells)) > len(cells) and is_numeral(cells[0]):
            return k
    return len(rows) - 1


def _is_empty_record(row: Row, above: Row, width: int, numeric: list[int]) -> bool:
    """Whether a row has a label but no values, as in `Ann,,NA`, right under the header."""
    under_header = len(above.cells) >= width and all(map(_is_word, above.cells[1:]))
    values = (row.cells[j] for j in numeric if j < len(row.cells))
    return under_header and row.width >= width > len(numeric) and all(map(is_missing, values))


def _header_follows(rows: list[Row], k: int) -> bool:
    """Whether row k is a title, such as `Survey 2024`, that happens to be as wide as the table."""
    following = (row.cells for row in rows[k + 1 : k + 10] if len(row.cells) == len(rows[k].cells))
    return _is_word(rows[k].cells[0]) and any(all(map(_is_word, cells)) for cells in following)


def _pick_header(
    source: Source, rows: list[Row], start: int, width: int, delimiter: str | None
) -> Row | None:
    first = rows[start]
    above = rows[start - 1] if start else None
    if source.header is False:
        if above and len(above.cells) == width:
            raise source.error("holds names, not numbers, but --no-header was passed", above.line)
        return None
    if above and start > 1 and delimiter and is_units(above, rows[start - 2]):
        above = rows[start - 2]
    if above and _is_header(source, above, first, width, delimiter):
        # In a single column, nothing else tells a header from a first value with a typo.
        if width == 1 and not source.header and re.search(r"^[-+]?\d|\d[.,]\d", above.cells[0]):
            raise source.error(
                f"{quoted(above.cells[0])} is not a number; pass --header if it is a name",
                above.line,
            )
        return above
    if source.header:
        return first

    # pandas numbers the columns that have no names.
    if first.cells == ["", *map(str, range(width - 1))]:
        return first
    below = rows[start + 1].cells if start + 1 < len(rows) else []
    counting = width > 2 and first.cells == list(map(str, range(width)))
    if (counting and below and not any(cell.lstrip("-").isdigit() for cell in below)) or (
        _is_word(first.cells[0]) and below and is_numeral(below[0])
    ):
        raise source.error(
            "may be a header or a row of data; pass --header or --no-header", first.line
        )
    if above and any(map(is_numeral, above.cells)):
        headers = (row.cells for row in rows[: start - 1] if len(row.cells) == width)
        if any(all(map(_is_word, cells)) for cells in headers):
            found = quoted((delimiter or " ").join(above.cells))
            raise source.error(f"{found} is not a row of numbers", above.line)
    if above and delimiter and len(above.cells) - above.cells.count("") > 1:
        raise source.error(
            f"has {len(above.cells)} names above rows of {width} values; "
            "pass --no-header if it is a title",
            above.line,
        )
    return None


def _is_header(source: Source, row: Row, first: Row, width: int, delimiter: str | None) -> bool:
    names = _header_names(source, row, first, width, delimiter)
    return width <= len(names) <= max(width, first.width)


def _header_names(
    source: Source, header: Row, first: Row, width: int, delimiter: str | None
) -> list[str]:
    cells = header.cells
    if delimiter is None and len(cells) == width + 1 and cells[0].endswith(":"):
        return cells[1:]  # a label, as in NIST's `Data: y x1 x2`
    if len(cells) == width - 1:
        lines = source.text.split("\n", first.line)
        top, row = lines[header.line - 1], lines[first.line - 1].rstrip()
        if top.startswith('"') and row.startswith('"') and not row.endswith('"'):
            return ["", *cells]  # R quotes its row labels and gives them no header cell
    return cells
