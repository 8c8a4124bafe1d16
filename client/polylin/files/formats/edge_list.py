"""Edge lists, with one edge on each row, and adjacency lists, with a node and its neighbours."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import count

import numpy as np

from polylin.files.arrays import Array
from polylin.files.layout import body, commented_names, commonest, find_delimiter
from polylin.files.names import find_column, numbered_columns, quoted
from polylin.files.numerals import Numerals, is_numeral
from polylin.files.rows import Row, first_lines, head, split_rows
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


class _Numbering:
    """Numbers names as they first appear."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = defaultdict(count().__next__)

    def __call__(self, cells: Array) -> Array:
        found = map(self.numbers.__getitem__, cells.ravel().tolist())
        return np.fromiter(found, np.int32, cells.size).reshape(cells.shape)

    def nodes(self, source: Source) -> list[str]:
        nodes = list(self.numbers)
        if not nodes:
            raise source.error("holds no edges")
        if not source.text.isascii():
            for node in nodes:
                source.require_decoded(node)
        return nodes


def read_edge_list(source: Source, weight: str | None) -> Edges:
    weight = _flatten_attributes(source, weight)
    delimiter = find_delimiter(source)
    rows = head(source, delimiter)
    width = max(2, commonest(len(row.cells) for row in body(rows)))
    start, header = _find_start(source, rows, width, weight)
    if start == len(rows):
        raise source.error("holds no edges")
    first = rows[start]
    if header:
        width = max(width, len(header))
    elif delimiter:
        # A last column may be empty in most rows. With white space, the first row sets the rule.
        width = max(2, *(len(row.cells) for row in rows[start:] if row.width == first.width))
    else:
        width = max(2, len(first.cells))
    if not header and source.header is None:
        _refuse_lookalikes(source, rows[start:], delimiter)

    names = header or commented_names(source, first, width, delimiter) or numbered_columns(width)
    pair = _end_columns(header, rows[start:])
    column = None if weight is None else find_column(names, weight, str(source.path))
    if column in pair:
        raise source.error(f"column {quoted(str(weight))} holds nodes, not weights")

    number, numerals = _Numbering(), Numerals(source, delimiter)
    ends, weights = [], []
    for block in split_rows(source, delimiter, first.line):
        grid = block.grid(source, width, _RAGGED)
        cells = grid[:, pair]
        ends.append(number(cells))
        if "" in number.numbers:
            raise source.error("a node has no name", block.lines[(cells == "").any(1).argmax()])
        if header and header[pair[0]] in number.numbers:
            repeats = (cells == np.array(header, object)[pair]).all(axis=1)
            if repeats.any() and source.header is None:
                raise source.error("repeats the header", block.lines[repeats.argmax()])
        if column is not None:
            weights.append(_read_weights(source, numerals, grid[:, [column]], block.lines))

    edges = Edges(
        number.nodes(source), np.concatenate(ends), np.concatenate(weights) if weights else None
    )
    if not header and source.header is None and column is None and _first_stands_apart(edges):
        raise source.error(
            "may be a header or an edge, as its names occur nowhere else; "
            "pass --header or --no-header",
            first.line,
        )
    return edges


def read_adjacency_list(source: Source) -> Edges:
    delimiter = find_delimiter(source)
    first_line = head(source, delimiter)[0].line + bool(source.header)
    number, ends = _Numbering(), []
    for block in split_rows(source, delimiter, first_line):
        row = np.arange(len(block.lines)).repeat(block.filled)
        firsts = block.filled.cumsum() - block.filled
        place = np.arange(len(row)) - firsts[row]
        cells = block.cells[block.starts[row] + place]
        numbers = number(cells)
        if "" in number.numbers:
            raise source.error("a node has no name", block.lines[row[(cells == "").argmax()]])
        ends.append(np.column_stack([numbers[firsts[row]], numbers])[place > 0])
    return Edges(number.nodes(source), np.concatenate(ends))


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
            return True
        recurs = any({*cells[:2]} & {*other.cells[:2]} for other in rows if other is not row)
        return bool(numeric) and not recurs

    # Only a header, or a change from words to numbers, shows that the rows above are titles.
    # Otherwise they could be rows of an adjacency list.
    start, header = 0, None
    for k, row in enumerate(rows[:20]):
        if source.header is not False and is_header(row):
            start, header = k + 1, row
        elif all(map(is_numeral, row.cells[:2])) or (header and len(row.cells) >= width):
            break
        elif numeric[:2] == [0, 1] and len(row.cells) != width and not is_numeral(row.cells[0]):
            start = k + 1
        elif len(row.cells) == width and any(map(is_numeral, row.cells)):
            break
    if source.header and header is None:
        start = next((k for k, row in enumerate(rows) if len(row.cells) >= width), 0) + 1
        header = rows[start - 1]
    return start, header.cells if header else []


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


def _first_stands_apart(edges: Edges) -> bool:
    """Whether the first edge joins two words, and is the only edge that touches no other."""
    if len(edges.ends) == 1 or any(map(is_numeral, edges.nodes[:2])):
        return False
    alone = np.bincount(edges.ends.ravel()) == 1
    return bool(alone[:2].all() and alone[edges.ends].all(axis=1).sum() == 1)
