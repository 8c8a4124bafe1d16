"""Where pandas' index goes when a Parquet file is read as a graph.

The file stores the index last. In the frame that was saved it comes first, and there it often holds
the sources of the edges. But it may also merely label the rows, and then it stays last.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

from polylin.files.frame import Frame, names_of
from polylin.files.names import quoted
from polylin.files.numerals import counts_from
from polylin.files.source import Source

_SAMPLE_ROWS = 10_000
# The two ends of edges have at least this share of their names in common, or else hardly any.
LINKED = 0.1
_DATE = re.compile(r"\d{4}-\d\d-\d\d\b.*")


def place_index_for_edges(source: Source, weight: str | None) -> str:
    """Move the index to the front if it holds nodes. Return a warning if that is a guess."""
    frame = source.frame
    if not (frame and frame.index):
        return ""
    moved, name = _with_index_first(frame), frame.index[0]
    may_be_labels = len(frame.index) == 1 and len(frame.columns) > 2
    if may_be_labels and name.startswith("__index_level_"):
        return ""
    # Weights are no nodes, so then the two columns after the index cannot be the ends.
    if not may_be_labels or (weight or "").casefold() in map(str.casefold, moved.header[1:3]):
        source.frame = moved
        return ""
    index, first, second = _samples(moved, 3)
    with_index, without = shared_names(index, first), shared_names(first, second)
    if counts_from(0, index) or all(map(_DATE.fullmatch, index)):
        holds_nodes, is_sure = False, without >= LINKED and without > 2 * with_index
    elif max(with_index, without) >= LINKED:
        holds_nodes = with_index > without
        is_sure = max(with_index, without) > 2 * min(with_index, without)
    else:
        holds_nodes, is_sure = len({*index}) < len(index), False
    if holds_nodes:
        source.frame = moved
    taken = "the sources of the edges" if holds_nodes else "row labels"
    advice = "if it is not, name the two columns of nodes with --from and --to"
    return "" if is_sure else f"the index {quoted(name)} is taken as {taken}; {advice}"


def place_index_for_lists(source: Source) -> None:
    """Move the index to the front of an adjacency list, or drop it if it only counts the rows."""
    if source.frame and source.frame.index:
        frame = _with_index_first(source.frame)
        index, *others = _samples(frame, 10)
        if counts_from(0, index) and not any(shared_names(index, other) for other in others):
            source.account.skipped.append(f"the row labels {quoted(frame.header[0])}")
            frame = replace(frame, columns=frame.columns[1:], header=frame.header[1:])
        source.frame = frame


def _with_index_first(frame: Frame) -> Frame:
    first = [frame.header.index(name) for name in frame.index]
    order = first + [j for j in range(len(frame.header)) if j not in first]
    columns, header = [frame.columns[j] for j in order], [frame.header[j] for j in order]
    return replace(frame, columns=columns, header=header)


def _samples(frame: Frame, columns: int) -> list[list[str]]:
    return [names_of(column[:_SAMPLE_ROWS]).tolist() for column in frame.columns[:columns]]


def shared_names(one: Iterable[str], other: Iterable[str]) -> float:
    """Return the share of all their names that the two have in common."""
    one, other = set(one), set(other)
    return len(one & other) / len(one | other)
