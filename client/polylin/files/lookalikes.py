"""Rows that could be read as an edge list, but would hardly give the graph that was meant."""

import re

from polylin.files.layout import is_counting
from polylin.files.names import listing
from polylin.files.numerals import counts_from, is_numeral
from polylin.files.pandas_index import LINKED, shared_names
from polylin.files.rows import Row
from polylin.files.source import Source


def doubt_an_id(source: Source, rows: list[Row], ends: list[int], weights: int | None) -> None:
    """Warn if the column of sources has no repeats, and the two after it look more like edges."""
    j = ends[0]
    triples = [row.cells[j : j + 3] for row in rows if len(row.cells) > j + 2]
    if len(triples) < 4 or weights == j + 2:
        return
    ids, first, second = map(list, zip(*triples, strict=True))
    linked = shared_names(first, second)
    apart = counts_from(0, ids) or (len({*ids}) == len(ids) and linked > shared_names(ids, first))
    if apart and linked >= LINKED:
        source.account.warnings.append(
            f"column {j + 1} may only label the edges; if so, pass --from {j + 2} --to {j + 3}"
        )


def doubt_a_verb(source: Source, rows: list[Row], ends: list[int], weights: int | None) -> None:
    """Refuse rows such as `ash follows elm`, whose second word is no node; or warn, if unsure."""
    start, j = ends
    full = [row.cells for row in rows if len(row.cells) == len(rows[0].cells) > j + 1]
    subjects, verbs = ({cells[k] for cells in full} for k in ends)
    if start != j - 1 or len(full) < 2 or "" in verbs or any(map(is_numeral, verbs)):
        return
    few = 2 * len(verbs) <= len(full)
    # The verb may have a second word, as in `reports to`.
    later = {
        k: {cells[k] for cells in full} for k in range(j + 1, len(full[0]))[:2] if k != weights
    }
    for k, objects in sorted(later.items(), key=lambda item: not subjects & item[1])[:1]:
        if verbs & (subjects | objects):
            return
        linked, named = subjects & objects, not all(map(is_numeral, objects))
        advice = (
            f"column {j + 1} has only {listing(sorted(verbs), 3)}; pass --to {k + 1} if the edges "
            f"end in column {k + 1}, or else --to {j + 1}"
        )
        # Numbers there may be ratings, which only happen to equal the numbers of nodes.
        if linked and few and (named or (len(verbs) == 1 and rows[-1].line >= source.last_line)):
            raise source.error(advice)
        if (linked and (few or named)) or (few and named and len(verbs) < len(objects)):
            source.account.warnings.append(advice)


def refuse_lookalikes(
    source: Source, header: list[str], rows: list[Row], delimiter: str | None, named_ends: bool
) -> None:
    """Refuse an adjacency matrix, unless the header names the ends; and mixed separators."""
    if not named_ends and _is_matrix(source, header, rows):
        way = "--from and --to" if header else "--no-header"
        raise source.error(
            f"looks like an adjacency matrix; save it as .mtx or .npy, "
            f"or pass {way} if each row is an edge"
        )
    pair = re.compile(r"\d+[ \t]+\d+")
    if (
        delimiter
        and not (header or source.delimiter)
        and all(pair.fullmatch(row.cells[0]) for row in rows)
    ):
        raise source.error(f"mixes spaces and {delimiter!r} between its values", rows[0].line)


def _is_matrix(source: Source, header: list[str], rows: list[Row]) -> bool:
    if len(source.index_columns) == 1:
        # As in a CSV file, the index comes first and has no name.
        j = header.index(source.index_columns[0])
        header = ["", *header[:j], *header[j + 1 :]]
        padded = ((row, row.cells + [""] * (row.width - len(row.cells))) for row in rows)
        rows = [row._replace(cells=[x[j], *x[:j], *x[j + 1 :]]) for row, x in padded]
    if not header and len(rows) == len(rows[0].cells) + 1 and is_counting(rows[0]):
        header, rows = rows[0].cells, rows[1:]
    top = header or rows[0].cells
    labels = [row.cells[0] for row in (rows if header else rows[1:])]
    if len(labels) > 1 and labels == top[1 : len(labels) + 1] and (header or not top[0]):
        return True
    # A cross table has a name in its corner, and may lack the rows or columns of some nodes.
    values = (cell for row in rows[1:] for cell in row.cells[1:])
    is_crossed = len({*labels}) == len(labels) < 2 * len({*labels} & {*top[1:]})
    if len(top) > 3 and is_crossed and not is_numeral(top[0]) and all(map(is_numeral, values)):
        return True
    grid = [row.cells[1:] if header and not header[0] else row.cells for row in rows]
    size = len(grid[0])
    # The sample holds only the top of a wide matrix.
    height = len(grid) if size < 200 else source.last_line + 1 - rows[0].line
    if not 2 < size == height or any(len(cells) != size for cells in grid):
        return False
    cells = {cell for row in grid for cell in row}
    if not all(map(is_numeral, cells)):
        return False
    if all(re.fullmatch(r"[01](\.0*(e\+00)?)?", cell) for cell in cells):
        return True
    zeros = {cell for cell in cells if re.fullmatch(r"0(\.0*)?", cell)}
    no_loops = all(row[k] in zeros for k, row in enumerate(grid))
    fractions = not all(cell.isdigit() for row in grid for cell in row[:2])
    fractions &= size > 3 or bool(zeros)
    return no_loops or fractions if header else size > 4
