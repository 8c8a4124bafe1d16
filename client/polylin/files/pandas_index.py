"""Where pandas' index goes when a Parquet file is read as a graph.

The file stores the index last. In the frame that was saved it comes first, and there it often holds
the sources of the edges. But it may also merely number them.
"""

from dataclasses import replace

from polylin.files.arrays import Array
from polylin.files.frame import Frame, names_of
from polylin.files.names import find_column, quoted
from polylin.files.source import Source

_SAMPLE_ROWS = 10_000


def with_index_first(frame: Frame) -> Frame:
    first = [frame.header.index(name) for name in frame.index]
    order = first + [j for j in range(len(frame.header)) if j not in first]
    columns, header = [frame.columns[j] for j in order], [frame.header[j] for j in order]
    return replace(frame, columns=columns, header=header) if first else frame


def index_labels_edges(source: Source, frame: Frame, weight: str | None) -> tuple[bool, str]:
    """Return True if the index only labels the rows, and a warning if that is a guess."""
    if len(frame.index) != 1 or len(frame.columns) < 3:
        return False, ""
    (name,) = frame.index
    if name.startswith("__index_level_"):
        return True, ""
    moved = with_index_first(frame)
    # The weights are one of the two columns that would otherwise hold the nodes.
    if weight in moved.header and find_column(moved.header, weight, source.name) in (1, 2):
        return False, ""
    index, first, second = (names_of(column[:_SAMPLE_ROWS]) for column in moved.columns[:3])
    if len({*index}) < len(index) or _is_whole(first) != _is_whole(second):
        return False, ""
    index_links, columns_link = bool({*index} & {*first}), bool({*first} & {*second})
    if index_links != columns_link:
        return columns_link, ""
    return True, (
        f"the index {quoted(name)} is taken as row labels; "
        "if it holds nodes, name the columns with --from and --to"
    )


def _is_whole(names: Array) -> bool:
    return all(name.removeprefix("-").isdigit() for name in names)
