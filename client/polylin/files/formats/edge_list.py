"""Edge lists, with one edge on each row, and adjacency lists, with a node and its neighbours."""

import re
from dataclasses import dataclass
from itertools import filterfalse, islice

import numpy as np

from polylin.files.arrays import Array
from polylin.files.blocks import Block, FrameRows, blocks, head
from polylin.files.delimiter import find_delimiter
from polylin.files.edge_layout import (
    EdgeLayout,
    Ends,
    account_for_columns,
    find_edge_layout,
    keep_marked_names,
)
from polylin.files.frame import Nested
from polylin.files.layout import account_for_rows
from polylin.files.names import quoted
from polylin.files.numbering import Numbering
from polylin.files.numerals import Numerals, is_missing, is_numeral
from polylin.files.pandas_index import place_index_for_lists
from polylin.files.source import Source

_SPREADSHEET_FAULTS = {"#N/A", "#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!", "#UNCALCULATED!"}
_PIECE = re.compile(r"[(\[{][^)\]}]*|[^(\[{]*[)\]}]")


@dataclass(frozen=True)
class Edges:
    nodes: list[str]  # in order of first appearance
    ends: Array  # one row for each edge: the positions of its source and its target in `nodes`
    weights: Array | None = None


def read_edge_list(source: Source, weight: str | None, picked: Ends) -> Edges:
    layout = find_edge_layout(source, weight, picked)
    number, numerals = Numbering(_size(source)), Numerals(source, layout.delimiter)
    ends, weights = [], []
    for rows in blocks(source, layout.delimiter, layout.first_line, mixed_width=layout.width):
        rows.require_width(source, layout.width, layout.advice)
        every_row, columns = np.arange(len(rows.lines))[:, None], np.array(layout.end_columns)
        ends.append(_number_nodes(source, number, rows, every_row, columns).reshape(-1, 2))
        if layout.weight_column is not None:
            weights.append(_read_weights(source, numerals, rows, layout.weight_column))
    edges = Edges(
        _nodes(source, number), np.concatenate(ends), np.concatenate(weights) if weights else None
    )
    if source.header is None:
        _refuse_stray_header(source, layout, edges)
    account_for_columns(source, layout)
    return edges


def read_adjacency_list(source: Source) -> Edges:
    place_index_for_lists(source)
    delimiter = find_delimiter(source, ragged=True)
    keep_marked_names(source, delimiter, lists=True)
    top = head(source, delimiter)[0]
    names = source.own_header
    first_line = top.line + bool(source.header and not names)
    number, ends = Numbering(_size(source)), []
    for rows in blocks(source, delimiter, first_line):
        # For each cell, its row and its place in that row.
        row = np.arange(len(rows.lines)).repeat(rows.filled)
        first = (rows.filled.cumsum() - rows.filled)[row]
        place = np.arange(len(row)) - first
        numbers = _number_nodes(source, number, rows, row, place)
        ends.append(np.column_stack([numbers[first], numbers])[place > 0])
    account_for_rows(source, delimiter, 0, names or (top.cells if source.header else ()), ())
    return Edges(_nodes(source, number), np.concatenate(ends))


def _size(source: Source) -> int:
    """Return about how many characters the names take."""
    return 16 * sum(map(len, source.frame.columns[:1])) if source.frame else len(source.text)


def _number_nodes(
    source: Source, number: Numbering, block: Block, rows: Array, columns: Array
) -> Array:
    """Return the numbers of the nodes in these rows and columns of the block."""
    if isinstance(block, FrameRows):
        for j in np.unique(columns):
            if isinstance(top := block.columns[j][0], Nested):
                raise source.error(f"column {j + 1} holds values of type {top}, not names")
    cells, positions = block.names(rows, columns)
    lengths = cells.lengths[positions]
    if not lengths.all():
        row = np.broadcast_arrays(rows, columns)[0].ravel()[lengths.argmin()]
        raise source.error("a node has no name", block.lines[row])
    return number(cells, positions)


def _nodes(source: Source, number: Numbering) -> list[str]:
    nodes = number.names()
    if not nodes:
        raise source.nothing("holds no edges")
    pieces = list(filter(_PIECE.fullmatch, nodes[:1000]))
    if 2 * len(pieces) >= len(nodes[:1000]) or any(piece[:2] == "{'" for piece in pieces):
        raise source.error(
            f"{quoted(pieces[0])} is only a piece of a name or a list; save one edge on each row, "
            "with a separator that no name holds",
            source.line_of(pieces[0]),
        )
    # These searches spare most files a loop over their nodes.
    joined = "\0".join(["", *nodes, ""])
    if not joined.isascii():
        for node in nodes:
            source.require_decoded(node)
    for fault in _SPREADSHEET_FAULTS.intersection(nodes if "#" in joined else ()):
        raise source.error(f"a node is missing ({quoted(fault)})", source.line_of(fault))
    # NA may be Namibia, but not when every other node is a number.
    words = list(islice(filterfalse(str.isdigit, nodes), 4))
    missing = all(is_missing(word) or word.lower() == "nan" for word in words)
    if missing and 0 < len(words) < min(4, len(nodes) - 1):
        # In a text, the first place with these letters may be the header.
        line = source.line_at(source.text.rfind(words[0])) or source.line_of(words[0])
        raise source.error(f"a node is missing ({quoted(words[0])})", line)
    if ".0" in joined or ":" in joined:
        _warn_of_twins(source, nodes, joined)
    return nodes


def _warn_of_twins(source: Source, nodes: list[str], joined: str) -> None:
    longer = re.findall(r"\0(-?\d+\.0+|[^\0]++(?<=:))(?=\0)", joined)
    known = set(nodes if longer else ())
    for name in longer:
        if (short := name[:-1] if name.endswith(":") else name.partition(".")[0]) in known:
            twins = f"{quoted(short)} and {quoted(name)}"
            return source.account.warnings.append(f"{twins} are two nodes, as names are text")


def _read_weights(source: Source, numerals: Numerals, rows: Block, column: int) -> Array:
    weights = rows.numbers(numerals, [column]).ravel()
    wrong = (weights.real < 0) | (weights.imag != 0)
    if wrong.any():
        k = wrong.argmax()
        fault = "complex" if weights[k].imag else "negative"
        weight = quoted(rows.text([column])[k, 0])
        raise source.error(f"the weight {weight} is {fault}", rows.lines[k])
    return weights.real


def _refuse_stray_header(source: Source, layout: EdgeLayout, edges: Edges) -> None:
    """Refuse an edge that is likely to be a header: repeated, or with names we do not know."""
    if layout.header:
        names = [layout.header[j] for j in layout.end_columns]
        if all(name in edges.nodes for name in names):
            for rows in blocks(
                source, layout.delimiter, layout.first_line, mixed_width=layout.width
            ):
                again = (rows.text(range(layout.width)) == layout.header).all(axis=1)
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
