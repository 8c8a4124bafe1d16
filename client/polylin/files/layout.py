"""Tell from a file's first rows where its numbers begin, and what names them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from polylin.files.account import counted
from polylin.files.blocks import head
from polylin.files.delimiter import find_delimiter
from polylin.files.names import ColumnName, first_few, listing, numbered_columns, quoted
from polylin.files.numerals import (
    BOOLEANS,
    WHOLE_NUMBER,
    counts_from,
    is_missing,
    is_numeral,
    is_word,
)
from polylin.files.printed import with_printed_header
from polylin.files.rows import Row, body, comment_above, leading_blanks
from polylin.files.source import Source
from polylin.files.two_row_header import find_two_row_header
from polylin.files.units import UNIT, is_units, is_units_not_names

_SENTENCE = re.compile(r"\S+ \S+|[A-Z][a-z]* [a-z]+ .*")
_YEAR = re.compile(r"(19|20)\d\d")
_RULE = re.compile(r"[-=_+|:]{3,}")


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    first_line: int
    width: int
    names: tuple[str, ...]  # of the last columns; any before them are a margin or row labels
    has_header: bool
    above: Sequence[Row] = ()  # the titles and units that are skipped
    doubt: str = ""


def commonest(counts: Iterable[int]) -> int:
    """The most frequent count, and of those the largest."""
    return max(Counter(counts).items(), key=lambda item: item[::-1])[0]


def commented_names(source: Source, first: Row, width: int, delimiter: str | None) -> list[str]:
    names = comment_above(source, first.line, delimiter)
    if delimiter == "\t" and len(names) == width - 1:
        above = source.comments.get(first.line - 1, "")
        names = [above[0], *names] if above[1:2] == "\t" else names
    return names if len(names) == width and all(map(is_word, names)) else []


def use_comment_as_header(source: Source, first: Row) -> None:
    source.header_comment = max((line for line in source.comments if line < first.line), default=0)


def has_row_labels(source: Source, header: Row, rows: Sequence[Row]) -> bool:
    """Whether a header is one short because the rows begin with labels, as R writes them."""
    if not rows or len(header.cells) != commonest(len(row.cells) for row in rows) - 1:
        return False
    top, first = source.line(header.line), source.line(rows[0].line).rstrip()
    if top.startswith('"') and first.startswith('"') and not first.endswith('"'):
        return True
    labels = [row.cells[0] for row in rows]
    named = bool(source.header) or all(map(is_word, labels))
    distinct = len(set(labels)) == len(labels)
    names = len(header.cells) > (not source.header) and all(map(is_word, header.cells))
    return names and distinct and (are_numbered(rows) or named)


def are_numbered(rows: Sequence[Row]) -> bool:
    """Return True if the rows begin with 1, 2, 3, ..., as in R, or 0, 1, 2, ..., as in pandas."""
    labels = [row.cells[0] for row in rows]
    return len(rows) > 1 and (counts_from(0, labels) or counts_from(1, labels))


def is_rule(row: Row) -> bool:
    return all(map(_RULE.fullmatch, filter(None, row.cells)))


def _may_be_a_title(source: Source, row: Row, below: Row, delimiter: str | None) -> bool:
    """Only quotes tell a header from two words of a title, or from a sentence."""
    line = source.line(row.line)
    if delimiter or source.header or '"' in line:
        return False
    # Times begin at 0 too. But pandas, whose labels do so, indents its header.
    is_headline = below.cells[0] == "0" and line.istitle() and not line[0].isspace()
    return is_headline or bool(_SENTENCE.fullmatch(line.strip()))


def account_for_rows(
    source: Source, delimiter: str | None, width: int, names: Sequence[str], above: Sequence[Row]
) -> None:
    """Say how the rows were cut and named, and which lines were left out."""
    account = source.account
    if not source.frame and width != 1:
        account.separated_by(delimiter)
    account.facts.append(f"header {listing(names, 6)}" if names else "no header")
    titles = [(row.line, (delimiter or " ").join(row.cells)) for row in above]
    account.skip_lines(titles, "a title or units")
    fitting: list[tuple[int, str]] = []
    others: list[tuple[int, str]] = []
    for line, text in sorted(source.comments.items()):
        cells = text.lstrip("#%/ \t").split(delimiter)
        if line != source.header_comment:
            (fitting if len(cells) == width and any(cells) else others).append((line, text))
    account.skip_lines(fitting, "a comment, though it has the width of a row")
    account.skip_lines(others, "a comment")
    if empty := source.empty_rows:
        which = first_few([f"line {min(empty)}"], len(empty))
        account.skipped.append(f"{which} as a row with no values")
        if width == 1:
            account.warnings.append("an empty row may stand for a missing value")


def find_layout(source: Source) -> Layout:
    """The layout of a table of numbers, below any titles and a header."""
    delimiter = find_delimiter(source)
    rows = head(source, delimiter)
    if given := source.own_header:
        # The header counts as line 1.
        return Layout(delimiter, 2, len(given), tuple(given), True)
    rows = [row for row in rows if not is_rule(row)]
    printed = with_printed_header(source, rows, delimiter)
    rows = printed.rows if printed else rows
    if not rows:
        raise source.nothing("holds no data")
    if all(cell.lower() in BOOLEANS for row in body(rows) for cell in row.cells):
        rows = [row._replace(cells=[BOOLEANS.get(c.lower(), c) for c in row.cells]) for row in rows]
    sample = body(rows)
    width = commonest(len(row.cells) for row in sample)
    sample = [row for row in sample if len(row.cells) == width]
    numeric = [
        j
        for j in range(width)
        if 2 * sum(is_numeral(row.cells[j]) for row in sample) >= len(sample)
    ]
    if not numeric:
        raise source.nothing("expected a row of numbers", rows[min(1, len(rows) - 1)].line)

    start = printed.header + 1 if printed else _first_data_row(rows, width, numeric)
    if delimiter and source.header is not False:
        rows, start = _with_one_header_row(source, rows, start, width)
    if (
        start
        and source.header is not False
        and has_row_labels(source, rows[start - 1], rows[start:])
        and not _may_be_a_title(source, rows[start - 1], rows[start], delimiter)
    ):
        rows[start - 1] = rows[start - 1]._replace(cells=["", *rows[start - 1].cells])
    header = _pick_header(source, rows, start, width, delimiter)
    if header is rows[start]:
        start += 1
    if start == len(rows):
        raise source.error("has a header but no data", rows[-1].line)
    first = rows[start]

    names: list[str] = []
    if header:
        names = _header_names(header, width, delimiter)
        if len(names) < width <= len(first.cells) and header.width < width:
            found = counted(len(names), "name")
            raise source.error(f"has {found} above rows of {width} values", header.line)
        names = names + [""] * (width - len(names))
    elif source.header is not False and (names := commented_names(source, first, width, delimiter)):
        use_comment_as_header(source, first)
    width = max(width, len(names))
    # pandas and R leave the column of row labels unnamed.
    margin = min(map(leading_blanks, [names] if names else [row.cells for row in rows[start:]]))
    defaults = numbered_columns(width - margin)
    for name in names:
        source.require_decoded(name)
    kept = [_tidied(name) or defaults[j] for j, name in enumerate(names[margin:])]
    above = [row for row in rows[:start] if row is not header]
    doubt = "" if names or source.header is False else find_doubt(rows[start:], above)
    if header and _may_name_margin(above, header, margin):
        doubt = _doubt_labels(margin, header)
    elif header and above and above[-1].line < header.line and len(above[-1].cells) == width > 1:
        doubt = f"line {above[-1].line} is as wide as the header on line {header.line}; "
        doubt += "if the second gives units, put them in brackets"
    elif header and not all(names[margin:]) and _has_years_in_gaps(first, names, margin):
        doubt = f"line {first.line} is taken as data; if it has names, put them all in one row"
    return Layout(delimiter, first.line, width, tuple(kept) or defaults, bool(names), above, doubt)


def _with_one_header_row(
    source: Source, rows: list[Row], start: int, width: int
) -> tuple[list[Row], int]:
    """Return the rows with a header of two rows joined, and where the data then begins."""
    if start > 2 and all(map(UNIT.fullmatch, filter(None, rows[start - 1].cells))):
        # A row of units may follow such a header, and is skipped as under any other.
        found = find_two_row_header(rows, start - 1, width)
        if found and is_units(rows[start - 1], found.joined):
            rows, units = _with_one_header_row(source, rows, start - 1, width)
            return rows, units + 1
    found = find_two_row_header(rows, start, width)
    if not found or (is_units_not_names(found.lower, found.upper) and not found.is_from_pandas):
        return rows, start
    above, below, account = rows[: found.start], rows[found.end :], source.account
    # If either row would do alone, the second may give units. Then the first stays, to be doubted.
    if (
        not found.names_the_index
        and len({*found.upper.cells, *found.lower.cells} - {""}) == 2 * width
    ):
        return [*above, found.upper, found.joined, *below], found.end
    account.facts.append(f"names on lines {found.upper.line} to {rows[found.end - 1].line}")
    # pandas may name the header's own rows above its index. Otherwise such a name is a column's.
    if any(found.upper.cells[: found.margin]) and (found.margin > 1 or not found.names_the_index):
        account.warnings.append(_doubt_labels(found.margin, found.lower))
    elif _may_name_margin(above, found.upper, found.margin):
        account.warnings.append(_doubt_labels(found.margin, found.upper))
    elif not found.margin and are_numbered(below):
        account.warnings.append("the first column counts the rows; if it is no data, --ignore 1")
    return [*above, found.joined, *below], found.start + 1


def _may_name_margin(above: Sequence[Row], header: Row, margin: int) -> bool:
    """Return True if the line above the header has a name where the header has none.

    A name that is merged down over two rows is saved so. But so is a title of several cells.
    """
    upper = next((row.cells for row in above if row.line == header.line - 1), [])
    return any(upper[:margin]) and sum(map(bool, upper)) > 1


def _doubt_labels(margin: int, header: Row) -> str:
    which = "column is" if margin == 1 else f"{margin} columns are"
    return (
        f"the first {which} taken as row labels, as line {header.line} has no name there; "
        "to keep a column, name it on that line"
    )


def _has_years_in_gaps(row: Row, names: list[str], margin: int) -> bool:
    """Return True if the row has a year below each gap in the header, as under a merged cell."""
    pairs = zip(row.cells[margin:], names[margin:], strict=False)
    return all(_YEAR.fullmatch(cell) for cell, name in pairs if not name)


def _tidied(name: str) -> str:
    return name if isinstance(name, ColumnName) else " ".join(name.split())


def is_counting(row: Row) -> bool:
    """Whether a row is 0, 1, 2, ..., as pandas heads the columns that have no names."""
    return counts_from(0, row.cells)


def is_counting_past_labels(row: Row, width: int) -> bool:
    """The same after an empty cell, as pandas heads them beside its index."""
    return row.cells == ["", *map(str, range(width - 1))]


def find_doubt(rows: Sequence[Row], above: Sequence[Row]) -> str:
    """Return a warning if rows that were read with no header may have had one; else ""."""
    first = rows[0]
    if is_counting(first):
        return f"line {first.line} is taken as data; pass --header if it numbers the columns"
    if _is_a_scale(first, rows[1:]):
        return (
            f"line {first.line} is taken as data, though it is whole and evenly spaced, unlike "
            "the rows below; pass --header if it names the columns"
        )
    if above and len(first.cells) == 1 and any(map(is_numeral, above[-1].cells)):
        return f"line {above[-1].line} is taken as a title, though it holds a number"
    one_short = above and len(above[-1].cells) == len(first.cells) - 1
    if one_short and (len(first.cells) > 2 or first.cells[0] in ("0", "1")):
        return f"pass --header if line {above[-1].line} is a header and the rows begin with labels"
    return ""


def _is_a_scale(row: Row, below: Sequence[Row]) -> bool:
    """Return True for a row such as 400, 410, 420, which may give wavelengths or years."""
    if len(row.cells) < 3 or not all(map(WHOLE_NUMBER.fullmatch, row.cells)):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(row.cells)}
    cells = [cell for each in below[:10] for cell in each.cells]
    kind = _YEAR if all(map(_YEAR.fullmatch, row.cells)) else WHOLE_NUMBER
    unlike = sum(is_numeral(cell) and not kind.fullmatch(cell) for cell in cells)
    return len(steps) == 1 and steps != {0} and 2 * unlike > len(cells)


def _first_data_row(rows: list[Row], width: int, numeric: list[int]) -> int:
    """Where the data begins. A damaged row counts, so that it is reported and not skipped."""
    for k, (_, cells, _) in enumerate(rows):
        if not any(map(is_word, cells)):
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
    under_header = len(above.cells) >= width and all(map(is_word, above.cells[1:]))
    values = (row.cells[j] for j in numeric if j < len(row.cells))
    return under_header and row.width >= width > len(numeric) and all(map(is_missing, values))


def _header_follows(rows: list[Row], k: int) -> bool:
    """Whether row k is a title, such as `Survey 2024`, that happens to be as wide as the table."""
    following = (row.cells for row in rows[k + 1 : k + 10] if len(row.cells) == len(rows[k].cells))
    return is_word(rows[k].cells[0]) and any(all(map(is_word, cells)) for cells in following)


def _pick_header(
    source: Source, rows: list[Row], start: int, width: int, delimiter: str | None
) -> Row | None:
    first = rows[start]
    above = rows[start - 1] if start else None
    if source.header is False:
        if above and len(above.cells) == width:
            raise source.error("holds names, not numbers, but --no-header was passed", above.line)
        return None
    if above and start > 1 and delimiter and is_units_not_names(above, rows[start - 2]):
        above = rows[start - 2]
    if above and width <= len(_header_names(above, width, delimiter)) <= max(width, first.width):
        # In a single column, nothing else tells a header from a first value with a typo.
        if width == 1 and not source.header and re.search(r"^[-+]?\d|\d[.,]\d", above.cells[0]):
            raise source.error(
                f"{quoted(above.cells[0])} is not a number; pass --header if it is a name",
                above.line,
            )
        return above
    if source.header:
        return first

    if is_counting_past_labels(first, width):
        return first
    below = rows[start + 1].cells if start + 1 < len(rows) else []
    # An unnamed first column, and a name where the next row has a number, as in `,0,1,target`.
    pairs = zip(first.cells, below, strict=False)
    if (
        below
        and below[0]
        and not first.cells[0]
        and any(is_word(a) and is_numeral(b) for a, b in pairs)
    ):
        return first
    # Data may well begin with 0, 1, so that takes more evidence than a longer count.
    later = rows[start + 1 : start + 2 if width > 2 else None]
    whole = any(cell.lstrip("-").isdigit() for row in later for cell in row.cells)
    counting = len(first.cells) == width > 1 and is_counting(first)
    unnamed = not first.cells[0] and below and below[0] and not above
    if (
        (counting and below and not whole)
        or unnamed
        or (is_word(first.cells[0]) and below and is_numeral(below[0]))
    ):
        raise source.error(
            "may be a header or a row of data; pass --header or --no-header", first.line
        )
    if above and any(map(is_numeral, above.cells)):
        headers = (row.cells for row in rows[: start - 1] if len(row.cells) == width)
        if any(all(map(is_word, cells)) for cells in headers):
            found = quoted((delimiter or " ").join(above.cells))
            raise source.error(f"{found} is not a row of numbers", above.line)
    if above and delimiter and len(above.cells) - above.cells.count("") > 1:
        raise source.error(
            f"has {len(above.cells)} names above rows of {width} values; "
            "pass --no-header if it is a title",
            above.line,
        )
    return None


def _header_names(header: Row, width: int, delimiter: str | None) -> list[str]:
    cells = header.cells
    # A label may come first, as in NIST's `Data: y x1 x2`.
    labelled = delimiter is None and len(cells) == width + 1 and cells[0].endswith(":")
    return cells[1:] if labelled else cells
