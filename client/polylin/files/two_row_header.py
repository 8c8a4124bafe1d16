"""Headers of two rows, as pandas writes after a groupby and as people type above merged cells."""

from polylin.files.names import ColumnName
from polylin.files.numerals import is_missing, is_numeral
from polylin.files.rows import Row


def join_header_rows(rows: list[Row], start: int, width: int) -> tuple[int, int, Row] | None:
    """Find a header of two rows above the data, which seems to begin at `rows[start]`.

    Return the positions of its first row and of the row after it, and the header as one row.
    """
    # Below such a header, pandas gives the names of its index a row of their own.
    for k in (start - 1, start):
        if k >= 2 and _names_the_index(rows[k], rows[k - 2 : k], width):
            header = _joined(rows[k - 2], rows[k - 1], len(rows[k].cells), width)
            return header and (k - 2, k + 1, header)
    if start < 2:
        return None
    upper, lower = rows[start - 2 : start]
    margin = next(j for j, cell in enumerate(lower.cells) if cell)
    header = _joined(upper, lower, margin, width)
    return header and (start - 2, start, header)


def _names_the_index(row: Row, above: list[Row], width: int) -> bool:
    margin = len(row.cells)
    unnamed = any(not any(each.cells[:margin]) for each in above)
    return unnamed and margin < width <= row.width and _has_only_names(row)


def _has_only_names(row: Row) -> bool:
    return not any(is_numeral(cell) or is_missing(cell) for cell in row.cells if cell)


def _joined(upper: Row, lower: Row, margin: int, width: int) -> Row | None:
    """The first `margin` columns hold row labels, and get no name."""
    fits = max(len(upper.cells), len(lower.cells)) == width and upper.line + 1 == lower.line
    if not (fits and _has_only_names(upper) and _has_only_names(lower)):
        return None
    groups, names = ([*row.cells, *[""] * width][margin:width] for row in (upper, lower))
    # One cell above names that can do without it is a title.
    is_title = sum(map(bool, groups)) < 2 and _are_distinct(names)
    if is_title or not all(group or name for group, name in zip(groups, names, strict=True)):
        return None
    # A merged cell keeps its text in its first column.
    for j in range(1, len(groups)):
        groups[j] = groups[j] or groups[j - 1]
    pairs = list(zip(groups, names, strict=True))
    both = [" ".join(filter(None, dict.fromkeys(pair))) for pair in pairs]
    choices = [name or group for group, name in pairs], groups
    shown = next(filter(_are_distinct, choices), both)
    cells = (ColumnName(shown[j], (*pairs[j], both[j])) for j in range(len(pairs)))
    return Row(lower.line, [*[""] * margin, *cells], max(lower.width, width))


def _are_distinct(names: list[str]) -> bool:
    return len({*names} - {""}) == len(names)
