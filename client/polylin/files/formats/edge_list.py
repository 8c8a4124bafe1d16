"""Edge lists, with one edge on each row, and adjacency lists, with a node and its neighbours."""

import re
from dataclasses import dataclass
from itertools import filterfalse, islice

import numpy as np

from polylin.files.arrays import Array
from polylin.files.layout import body, commented_names, commonest, find_delimiter, is_units
from polylin.files.names import find_column, numbered_columns, quoted
from polylin.files.numbering import Numbering
from polylin.files.numerals import Numerals, is_missing, is_numeral
from polylin.files.rows import Row, Rows, first_lines, head, split_rows
from polylin.files.source import Source

_NODE = r"(?:node|vertex)?(?:id|name)?"
_SOURCE = re.compile(rf"{_NODE}(?:source|src|from|origin|start){_NODE}")
_TARGET = re.compile(rf"{_NODE}(?:target|tgt|dst|dest|destination|to|end){_NODE}")
_NUMBERED = re.compile(r"(node|vertex|id|nodeid)([1a]) \1([2b])")
_ATTRIBUTES = re.compile(r"[ \t]\{(?:'.*)?\}[ \t]*$", re.MULTILINE)
_RAGGED = "; if each row is a node and its neighbours, pass --adjacency-list"


@dataclass(frozen=True)
class Edges:
    nodes: list[str]  # in order of first appearance
    ends: Array  # one row for each edge: the positions of its source and its target in `nodes`
    weights: Array | None = None


@dataclass(frozen=True)
class _Layout:
    delimiter: str | None
    first_line: int
    width: int
    header: list[str]
    end_columns: list[int]
    weight_column: int | None


def read_edge_list(source: Source, weight: str | None) -> Edges:
    layout = _find_layout(source, _flatten_attributes(source, weight))
    number, numerals = Numbering(len(source.text)), Numerals(source, layout.delimiter)
    ends, weights = [], []
    for rows in split_rows(source, layout.delimiter, layout.first_line):
        rows.require_width(source, layout.width, _RAGGED)
        positions = (rows.starts[:, None] + layout.end_columns).ravel()
        _require_names(source, rows, positions)
        ends.append(number(rows.cells, positions).reshape(-1, 2))
        if layout.weight_column is not None:
            cells = rows.cells.only(rows.starts + layout.weight_column).text
            weights.append(_read_weights(source, numerals, cells[:, None], rows.lines))
    edges = Edges(
        _nodes(source, number), np.concatenate(ends), np.concatenate(weights) if weights else None
    )
    if source.header is None:
        _refuse_stray_header(source, layout, edges)
    return edges


def read_adjacency_list(source: Source) -> Edges:
    delimiter = find_delimiter(source)
    first_line = head(source, delimiter)[0].line + bool(source.header)
    number, ends = Numbering(len(source.text)), []
    for rows in split_rows(source, delimiter, first_line):
        # For each cell, its row and its place in that row.
        row = np.arange(len(rows.lines)).repeat(rows.filled)
        first = (rows.filled.cumsum() - rows.filled)[row]
        place = np.arange(len(row)) - first
        positions = rows.starts[row] + place
        _require_names(source, rows, positions)
        numbers = number(rows.cells, positions)
        ends.append(np.column_stack([numbers[first], numbers])[place > 0])
    return Edges(_nodes(source, number), np.concatenate(ends))


def _require_names(source: Source, rows: Rows, positions: Array) -> None:
    lengths = rows.cells.lengths[positions]
    if not lengths.all():
        row = rows.starts.searchsorted(positions[lengths.argmin()], "right") - 1
        raise source.error("a node has no name", rows.lines[row])


def _nodes(source: Source, number: Numbering) -> list[str]:
    nodes = number.names()
    if not nodes:
        raise source.error("holds no edges")
    if not source.text.isascii():
        for node in nodes:
            source.require_decoded(node)
    # NA may be Namibia, but not when every other node is a number.
    words = list(islice(filterfalse(str.isdigit, nodes), 4))
    missing = all(is_missing(word) or word.lower() == "nan" for word in words)
    if missing and 0 < len(words) < min(4, len(nodes) - 1):
        line = source.line_at(source.text.rfind(words[0]))
        raise source.error(f"a node is missing ({quoted(words[0])})", line)
    return nodes


def _find_layout(source: Source, weight: str | None) -> _Layout:
    delimiter = find_delimiter(source)
    rows = head(source, delimiter)
    width = max(2, commonest(len(row.cells) for row in body(rows)))
    start, header = _find_start(source, rows, width, weight)
    rows = rows[start:]
    if not rows:
        raise source.error("holds no edges")
    first = rows[0]
    # A last column may be empty in most rows.
    width = len(header) or max(len(row.cells) for row in rows if row.width == first.width)
    width = max(width, 2)
    if not header and source.header is None:
        _refuse_lookalikes(source, rows, delimiter)

    names = header or commented_names(source, first, width, delimiter) or numbered_columns(width)
    end_columns = _end_columns(header, rows)
    weight_column = None if weight is None else find_column(names, weight, str(source.path))
    if weight_column in end_columns:
        raise source.error(f"column {quoted(str(weight))} holds nodes, not weights")
    return _Layout(delimiter, first.line, width, header, end_columns, weight_column)


def _flatten_attributes(source: Source, weight: str | None) -> str | None:
    """Rewrite NetworkX's `a b {'weight': 2}` as `a b 2`, and return the column of weights."""
    if not any(_ATTRIBUTES.search(line) for line in first_lines(source)[:1]):
        return weight
    if weight is None:
        source.text = _ATTRIBUTES.sub("", source.text)
        return None
    key = re.escape("weight" if weight == "3" else weight)
    value = re.compile(rf"[ \t]\{{(?:.*, )?'{key}': (?:np\.\w+\()?([^,)}}\n]*).*")
    text, found = value.subn(r" \1", source.text)
    if not found:
        raise source.error(f"no edge has the attribute {quoted(weight)}")
    source.text = _ATTRIBUTES.sub(" 1", text)
    return "3"


def _find_start(
    source: Source, rows: list[Row], width: int, weight: str | None
) -> tuple[int, list[str]]:
    """The position of the first edge among the rows, and the header if there is one."""
    sample = [row.cells for row in body(rows) if len(row.cells) == width]
    numeric = [j for j in range(width) if sample and all(is_numeral(cells[j]) for cells in sample)]

    def is_header(row: Row) -> bool:
        cells = row.cells
        if not width <= len(cells) <= max(width, rows[-1].width) or any(map(is_numeral, cells)):
            return False
        if _named_ends(cells) or weight in cells:
            return not (cells[0].lower() == "start" and _recurs(row, rows))
        over_numbers = bool(numeric) and not any(is_missing(cells[j]) for j in numeric if j)
        return over_numbers and not _recurs(row, rows)

    # A row is skipped only on evidence, or an adjacency list could lose its first rows as titles.
    start, header = 0, None
    for k, row in enumerate(rows[:20]):
        settled = header is not None and _named_ends(header.cells) is not None
        if header and row.width > 2 and is_units(row, header):
            start = k + 1
        elif source.header is not False and not settled and is_header(row):
            start, header = k + 1, row
        elif header or is_numeral(row.cells[0]) or _recurs(row, rows):
            break
        elif k == start and len(row.cells) != width:
            padded = len(row.cells) == 1 < row.width
            start += padded or numeric[:2] == [0, 1]
    if source.header and header is None:
        start = next((k for k, row in enumerate(rows) if len(row.cells) >= width), 0) + 1
        header = rows[start - 1]
    return start, header.cells if header else []


def _recurs(row: Row, rows: list[Row]) -> bool:
    """Whether a row begins with names that other rows use as nodes."""
    names = {*row.cells[:2]} - {""}
    return any(names & {*other.cells[:2]} for other in rows if other.cells != row.cells)


def _named_ends(header: list[str]) -> list[int] | None:
    words = [re.sub(r"[\W_]", "", name.lower()) for name in header]
    sources = [j for j, word in enumerate(words) if _SOURCE.fullmatch(word)]
    targets = [j for j, word in enumerate(words) if _TARGET.fullmatch(word)]
    # `start` and `end` further right are usually times, so they never outrank the first two.
    late = sources and sources[0] >= 2 and words[sources[0]] == "start"
    if sources and targets and not late:
        return [sources[0], targets[0]]
    return [0, 1] if _NUMBERED.fullmatch(" ".join(words[:2])) else None


def _end_columns(header: list[str], rows: list[Row]) -> list[int]:
    """The columns named as source and target, else the first two past any row labels."""
    margin = min(
        next(j for j, cell in enumerate(cells) if cell)
        for cells in ([header] if header else [row.cells for row in rows])
    )
    margin = min(margin, max(len(header or rows[0].cells) - 2, 0))
    return _named_ends(header) or [margin, margin + 1]


def _refuse_lookalikes(source: Source, rows: list[Row], delimiter: str | None) -> None:
    """Refuse rows that would give a graph, but hardly the one that was meant."""
    cells = {cell for row in rows for cell in row.cells}
    square = len(rows) > 2 and all(len(row.cells) == len(rows) for row in rows)
    numbers = square and all(map(is_numeral, cells))
    if numbers and (len(rows) > 4 or all(re.fullmatch(r"[01](\.0*(e\+00)?)?", c) for c in cells)):
        raise source.error(
            "looks like an adjacency matrix; save it as .mtx or .npy, "
            "or pass --no-header if each row is an edge"
        )
    pair = re.compile(r"\d+[ \t]+\d+")
    if delimiter and all(pair.fullmatch(row.cells[0]) for row in rows):
        raise source.error(f"mixes spaces and {delimiter!r} between its values", rows[0].line)


def _read_weights(source: Source, numerals: Numerals, cells: Array, lines: Array) -> Array:
    weights = numerals.read(cells, lines).ravel()
    wrong = (weights.real < 0) | (weights.imag != 0)
    if wrong.any():
        k = wrong.argmax()
        fault = "complex" if weights[k].imag else "negative"
        raise source.error(f"the weight {quoted(cells[k, 0])} is {fault}", lines[k])
    return weights.real


def _refuse_stray_header(source: Source, layout: _Layout, edges: Edges) -> None:
    """Refuse an edge that is likely to be a header: repeated, or with names we do not know."""
    if layout.header:
        names = [layout.header[j] for j in layout.end_columns]
        if all(name in edges.nodes for name in names):
            for rows in split_rows(source, layout.delimiter, layout.first_line):
                again = (rows.grid(source, layout.width) == layout.header).all(axis=1)
                if again.any():
                    raise source.error("repeats the header", rows.lines[again.argmax()])
    elif _first_stands_apart(edges):
        raise source.error(
            "may be a header or an edge, as it is unlike the other rows; "
            "pass --header or --no-header",
            layout.first_line,
        )


def _first_stands_apart(edges: Edges) -> bool:
    words = [k for k in edges.ends[0] if not is_numeral(edges.nodes[k])]
    if len(edges.ends) == 1 or not words:
        return False
    alone = np.bincount(edges.ends.ravel()) == 1
    if not alone[words].all():
        return False
    if len(edges.nodes) > 8 and all(map(str.isdigit, edges.nodes[2:])):
        return True
    # Among other edges that touch nothing, such a first one is no surprise.
    is_rare = alone[edges.ends[1:]].all(axis=1).mean() < 0.5
    return len(words) == 2 and edges.weights is None and bool(is_rare)
