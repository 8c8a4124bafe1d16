"""Inputs whose rows or columns have names: pandas, NetworkX, and what `polylin.files` reads.

Neither library is imported unless one of its objects was passed.
"""

import sys
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput

Names = Sequence[Hashable]


@dataclass(frozen=True)
class Labels:
    """The names of the entries of y and of x, where the input had any."""

    rows: Names | None = None
    columns: Names | None = None
    # Of the system that they were given for; None where its matrix was never seen.
    id: str | None = None
    # True if the rows have weights, which the master knows only by position.
    weighted: bool = False


def _is(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def is_graph(value: Any) -> bool:
    return _is(value, "networkx", "Graph") or _is(value, "polylin.files.graph", "Graph")


def unlabelled(name: str, value: Any) -> tuple[Any, Labels]:
    """The numbers, in a form that NumPy or SciPy knows, and the names."""
    if _is(value, "pandas", "DataFrame"):
        return _from_pandas(name, value), Labels(value.index, value.columns)
    if _is(value, "pandas", "Series"):
        return _from_pandas(name, value.to_frame())[:, 0], Labels(value.index)
    if _is(value, "polylin.files.table", "Table"):
        return value.values, Labels(None, value.names)
    if _is(value, "polylin.files.graph", "Graph"):
        return value.adjacency, Labels(value.nodes, value.nodes)
    if _is(value, "networkx", "Graph"):
        if not (nodes := list(value)):
            raise InvalidInput("the graph has no nodes")
        try:
            matrix = sys.modules["networkx"].to_scipy_sparse_array(value, nodes, float)
        except (TypeError, ValueError) as error:
            raise InvalidInput(f"the weights of the graph must be numbers: {error}") from None
        return matrix, Labels(nodes, nodes)
    return value, Labels()


def aligned(matrix: Any, own: Labels, square: bool, wanted: Names | None) -> tuple[Any, Labels]:
    """Put the columns in the `wanted` order. If `square`, the rows name the same things."""
    if own.columns is None:
        return matrix, own
    rows, columns = own.rows, own.columns
    if square and rows is not None:
        if (order := _order(columns, rows)) is not None:
            matrix, own = _taken(matrix, slice(None), order), Labels(rows, rows)
        elif _named(rows) and _named(columns) and set(rows) & set(columns):
            raise InvalidInput(
                "the index and the columns must name the same things; reindex both to their "
                "union, with fill_value=0"
            )
    if wanted is None:
        return matrix, own
    if (order := _order(own.columns, wanted)) is None:
        raise InvalidInput(
            "an update must have the system's own nodes or columns; replace it instead"
        )
    rows = wanted if square else rows
    return _taken(matrix, order if square else slice(None), order), Labels(rows, wanted)


def reordered(values: Array, names: Names | None, wanted: Names | None) -> Array:
    """Return rows that have these `names` in the `wanted` order, if both name all the rows."""
    if names is None or wanted is None or len(values) != len(names):
        return values
    return values[_order(names, wanted) or slice(None)]


def require_same_rows(table: Any, rows: Names | None) -> None:
    """Refuse a frame whose rows are not those that a system's weights were given for."""
    if rows is not None and _is(table, "pandas", "DataFrame") and not table.index.equals(rows):
        raise InvalidInput(
            "the update has other rows than the system's weights are for; give it as a "
            "LeastSquares with weights of its own"
        )


def _named(names: Names) -> bool:
    """pandas numbers whatever was given no names."""
    return not _is(names, "pandas", "RangeIndex")


def _order(names: Any, wanted: Names) -> slice | list[int] | None:
    """Where each wanted name is; None unless the two have the same names."""
    if list(names) == list(wanted):
        return slice(None)
    places = {name: place for place, name in enumerate(names)}
    same = len(places) == len(names) == len(wanted) and places.keys() == set(wanted)
    return [places[name] for name in wanted] if same else None


def _taken(matrix: Any, rows: slice | list[int], columns: slice | list[int]) -> Any:
    return matrix if isinstance(columns, slice) else matrix[rows][:, columns]


def _from_pandas(name: str, frame: Any) -> Array:
    # A categorical column is of the kind of its categories.
    kinds = [
        getattr(getattr(each, "categories", None), "dtype", each).kind for each in frame.dtypes
    ]
    for label, dtype, kind in zip(frame.columns, frame.dtypes, kinds, strict=True):
        if kind not in "biufc":
            which = f"column {label!r} of {name}" if len(kinds) > 1 else name
            raise InvalidInput(f"{which} must hold numbers, not {dtype}; drop or encode it")
    values = frame.to_numpy(complex if "c" in kinds else float, na_value=np.nan)
    if (missing := np.isnan(values)).any():
        row, column = np.argwhere(missing)[0]
        place = f"row {frame.index[row]!r}" + f", column {frame.columns[column]!r}" * (
            len(kinds) > 1
        )
        raise InvalidInput(f"{name} has a missing value (NaN) in {place}; fill or drop it")
    return values


def require_weights(adjacency: Any, nodes: Names | None) -> None:
    """The master would refuse these too, but knows the nodes only by number."""
    if nodes is None or adjacency.shape != (len(nodes),) * 2 or adjacency.dtype.kind == "c":
        return
    weights = adjacency.data if sparse.issparse(adjacency) else adjacency
    if not 0 <= weights.min(initial=0) <= weights.max(initial=0) < np.inf:
        edges = sparse.coo_array(adjacency)
        k = np.argmin((edges.data >= 0) & (edges.data < np.inf))
        source, target = (list(nodes)[ends[k]] for ends in edges.coords)
        fault = "a negative weight" if edges.data[k] < 0 else f"the weight {edges.data[k]}"
        raise InvalidInput(f"the edge {source!r} -> {target!r} has {fault}")


def goes_by_name(value: Any, names: Names | None, by_node: bool) -> bool:
    """pandas does only for a graph, and for one that came as a frame only if it names nodes."""
    if not _is(value, "pandas", "Series", "DataFrame"):
        # SciPy's dictionary of keys is a mapping too.
        return isinstance(value, Mapping) and not sparse.issparse(value)
    if not by_node or names is None:
        return False
    if not _is(names, "pandas", "Index"):
        return True
    return _named(value.index) and bool(value.index.isin(names).all())


def in_order(name: str, value: Any, names: Names | None, size: int, by_node: bool) -> Any:
    """A vector that may be given by name, in the order of the system's own `names`.

    Only a graph's nodes may be left out.
    """
    by_name = goes_by_name(value, names, by_node)
    if by_name and _is(value, "pandas", "Series", "DataFrame"):
        if not value.index.is_unique:
            raise InvalidInput(f"{name} names a node twice")
        value = dict(zip(value.index, unlabelled(name, value)[0], strict=True))
    if not by_name:
        numbers, own = unlabelled(name, value)
        warn_if_shuffled(name, own.rows, names)
        return numbers
    places = {label: place for place, label in enumerate(range(size) if names is None else names)}
    if len(places) < size:
        raise InvalidInput(f"{name} cannot be given by name, as the system's names repeat")
    for label in (label for label in value if label not in places):
        known = ", ".join(map(repr, list(places)[:4]))
        raise InvalidInput(f"{name} has an entry for {label!r}, but the names are {known}, ...")
    if not by_node and len(value) < size:
        raise InvalidInput(f"{name} has no entry for {next(n for n in places if n not in value)!r}")
    given = np.array(list(value.values()))
    if given.dtype.kind not in "biufc":
        raise InvalidInput(f"the entries of {name} must be numbers")
    vector = np.zeros((size, *given.shape[1:]), np.result_type(given, float))
    vector[[places[label] for label in value]] = given
    return vector


def warn_if_shuffled(name: str, given: Any, own: Any) -> None:
    if not (_is(given, "pandas", "Index") and _is(own, "pandas", "Index")):
        return
    if len(given) == len(own) and not given.equals(own) and given.isin(own).all():
        warnings.warn(
            f"{name} has the matrix's index in another order, and is taken as it stands; "
            "reindex it, or pass its values",
            stacklevel=5,
        )
