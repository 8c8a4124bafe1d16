"""Read a graph, with NetworkX's conventions."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
from scipy import sparse

from polylin.files.account import counted
from polylin.files.formats import Format, find_format, json_list
from polylin.files.formats.edge_list import Edges, read_adjacency_list, read_edge_list
from polylin.files.names import listing, quoted
from polylin.files.numerals import WHOLE_NUMBER
from polylin.files.source import Options, Source, StrPath, reading
from polylin.text import printable
from polylin_common.errors import FileError


@dataclass(frozen=True, eq=False)
class Graph:
    """`adjacency[i, j]` is the weight of the edge from `nodes[i]` to `nodes[j]`."""

    adjacency: sparse.csr_array
    nodes: Sequence[str]
    file: str = field(default="graph", repr=False)

    def index(self, name: str) -> int:
        try:
            return self.nodes.index(unicodedata.normalize("NFC", name))
        except ValueError:
            cause = f"there is no node {quoted(name)}; the nodes are {listing(self.nodes, 5)}"
            raise FileError(printable(f"{self.file}: {cause}")) from None


def read_edges(
    path: StrPath,
    *,
    weight: str | None = None,
    undirected: bool = False,
    adjacency_list: bool = False,
    from_column: str | None = None,
    to_column: str | None = None,
    **options: Unpack[Options],
) -> Graph:
    """A graph from an edge list, an adjacency list, or a matrix file.

    `weight`, `from_column` and `to_column` are columns' names or numbers. Without `weight`, every
    edge of a list weighs 1. A repeated edge counts once, with its last weight. Nodes are in
    numeric order if all are whole numbers, and otherwise in order of first appearance.
    """
    ends = (from_column, to_column)
    with reading(path, options) as source:
        format = find_format(source)
        if (format or adjacency_list) and ends != (None, None):
            raise source.error("only an edge list has columns for --from and --to")
        if format is json_list:
            raise source.error("is JSON, which may hold edges or a matrix; save it as CSV or .npy")
        if format:
            if adjacency_list or weight not in (None, "3", "weight"):
                raise source.error("is a matrix: it has no lists, and its entries are the weights")
            graph = _from_matrix(source, format, undirected)
            size = f"a matrix of {counted(len(graph.nodes), 'row')} and columns"
        else:
            if adjacency_list and weight is not None:
                raise source.error("an adjacency list has no column of weights")
            edges = _in_numeric_order(
                read_adjacency_list(source)
                if adjacency_list
                else read_edge_list(source, weight, ends)
            )
            graph = Graph(_adjacency(edges, undirected), edges.nodes, source.name)
            size = counted(len(edges.ends), "listed edge" if adjacency_list else "row")
        count = graph.adjacency.nnz
        if undirected:
            count = (count + np.count_nonzero(graph.adjacency.diagonal())) // 2
        source.tell(f"{counted(len(graph.nodes), 'node')} and {counted(count, 'edge')} in {size}")
        return graph


def _in_numeric_order(edges: Edges) -> Edges:
    """Sort numbered nodes, so that entry i of a vector over the nodes 0, 1, ... is node i."""
    if not all(map(WHOLE_NUMBER.fullmatch, edges.nodes)):
        return edges
    order = np.fromiter(map(int, edges.nodes), np.int64).argsort(kind="stable")
    nodes = np.array(edges.nodes, object)
    position = order.argsort().astype(edges.ends.dtype)
    return Edges(nodes[order].tolist(), position[edges.ends], edges.weights)


def _adjacency(edges: Edges, undirected: bool) -> sparse.csr_array:
    size = len(edges.nodes)
    i, j = edges.ends.T
    if undirected:
        i, j = np.minimum(i, j), np.maximum(i, j)
    # Sorting these is faster than SciPy's conversion from coordinates, which adds up repeats.
    places = i.astype(np.int64) * size + j
    if edges.weights is None:
        places.sort()
        weights = np.ones(len(places))
    else:
        order = places.argsort(kind="stable")
        places, weights = places[order], edges.weights[order]
    kept = (np.diff(places, append=-1) != 0) & (weights != 0)
    places, weights = places[kept], weights[kept]
    index = np.int32 if len(places) < 2**31 else np.int64
    pointers = places.searchsorted(np.arange(size + 1) * size).astype(index)
    matrix = sparse.csr_array((weights, (places % size).astype(index), pointers), (size, size))
    return matrix.maximum(matrix.T) if undirected else matrix


def _from_matrix(source: Source, format: Format, undirected: bool) -> Graph:
    values = format.read(source)
    rows, columns = values.shape
    if rows != columns:
        raise source.error(f"an adjacency matrix is square, but this one is {rows} x {columns}")
    if values.dtype.kind == "c":
        raise source.error("the weights are complex")
    matrix = sparse.csr_array(values.astype(np.float64, copy=False))
    matrix.eliminate_zeros()
    nodes = list(map(str, range(format.FIRST_INDEX, format.FIRST_INDEX + rows)))
    wrong = ~np.isfinite(matrix.data) | (matrix.data < 0)
    if wrong.any():
        k = wrong.argmax()
        edge = f"{nodes[matrix.tocoo().row[k]]} -> {nodes[matrix.indices[k]]}"
        fault = "negative" if matrix.data[k] < 0 else "not finite"
        raise source.error(f"the weight {matrix.data[k]:g} of the edge {edge} is {fault}")
    return Graph(matrix.maximum(matrix.T) if undirected else matrix, nodes, source.name)
