"""A matrix cut into parts that overlap, and what the master knows of each."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.records import Plan
from polylin_common.schemes.base import Copies, RightHandSide, Shard
from polylin_common.schemes.partition import rings
from polylin_common.work import checkpoint
from polylin_master.methods.direct import ordering
from polylin_master.methods.direct.graph import (
    INTERFACE,
    graph_of,
    partition,
    side_by_side,
    subgraph,
)
from polylin_master.numerics import dissection
from polylin_master.numerics.measures import held_bytes
from polylin_master.problems import Stored

# A part is widened by so many layers of neighbours. More would save rounds, but take memory.
LAYERS = 3
# Layers after the first are left out if the part would then be over so many times its own size.
MOST_WIDENING = 2.5


def arrange(matrix: Any, derived: Stored, parts: int) -> Stored:
    """Return the owner of each unknown, the unknowns of the widened parts, and their bounds."""
    matrix = ordering.matched(matrix, derived)
    graph, has_pivot = graph_of(matrix), matrix.diagonal() != 0
    owners = _without_interface(graph, partition(graph, parts, derived.get("halves")))

    def widened(part: int) -> Array:
        layers = list(islice(rings(graph, np.flatnonzero(owners == part)), LAYERS + 1))
        while len(layers) > 2 and sum(map(len, layers)) > MOST_WIDENING * len(layers[0]):
            layers.pop()
        # An unknown with a zero diagonal, such as a pressure, needs all its neighbours beside it.
        layers[-1] = layers[-1][has_pivot[layers[-1]]]
        members = np.sort(np.concatenate(layers))
        return members[dissection.elimination_order(subgraph(graph, members)[0])]

    found = side_by_side(widened, range(parts), graph.nnz)
    bounds = np.cumsum([0, *map(len, found)])
    return {"owners": owners.astype(np.int32), "unknowns": np.concatenate(found), "bounds": bounds}


def _without_interface(graph: Any, labels: Array) -> Array:
    """Give each unknown of the interface to the part of one of its neighbours."""
    while len(left := np.flatnonzero(labels == INTERFACE)):
        checkpoint()
        rows = graph[left]
        found = np.full(len(left), INTERFACE)
        np.maximum.at(found, rows.nonzero()[0], labels[rows.indices])
        labels[left] = found if found.max() > INTERFACE else 0
    return labels


@dataclass(frozen=True)
class Part:
    """One widened part."""

    # Its unknowns in the order of elimination, and where they lie among those of all the parts.
    unknowns: Array
    span: slice
    # The places among its unknowns of those that it owns, and of those that it owns and shares.
    owned: Array
    shared: Array
    # The places in the border vector of the values that it is sent, and of those that it shares.
    needs: Array
    gives: Array


class Overlaps(Copies):
    """The scheme of `schwarz`. Its x is the border vector: every unknown just outside some part.

    Its source has the entries of y for each widened part in turn. All values are equilibrated.
    """

    def __init__(
        self, plan: Plan, matrix: Any, derived: Stored, fill: int, by_fronts: bool
    ) -> None:
        """`derived` has what `analyse` and `arrange` found. `fill` is that of one part."""
        super().__init__(plan)
        self.matrix = ordering.equilibrated(matrix, derived)
        squares = abs(self.matrix).power(2)
        # The greatest length of a row or a column, over that of an ordinary row. It is at least 1.
        self.longest_row = max(1, *(squares.sum(axis=a).max() ** 0.5 / 2 for a in (0, 1)))
        self._fill, self._by_fronts = fill, by_fronts
        self.unknowns, owners = derived["unknowns"].astype(np.intp), derived["owners"]
        spans = [slice(*derived["bounds"][part : part + 2]) for part in range(plan.parts)]
        graph = graph_of(self.matrix)
        borders = [np.unique(subgraph(graph, self.unknowns[span])[2]) for span in spans]
        self.border = np.unique(np.concatenate(borders))
        place = np.full(len(owners), -1)
        place[self.border] = np.arange(len(self.border))
        self.parts = []
        for number, (span, border) in enumerate(zip(spans, borders, strict=True)):
            unknowns = self.unknowns[span]
            owned = np.flatnonzero(owners[unknowns] == number)
            shared = owned[place[unknowns[owned]] >= 0]
            gives = place[unknowns[shared]]
            self.parts.append(Part(unknowns, span, owned, shared, place[border], gives))

    @property
    def nbytes(self) -> int:
        lists = sum(p.owned.nbytes + 2 * p.shared.nbytes + p.needs.nbytes for p in self.parts)
        return lists + held_bytes(self.matrix, self.unknowns, self.border)

    def block(self, part: Part) -> Any:
        """Return the matrix among a part's unknowns and then its border."""
        members = np.concatenate([part.unknowns, self.border[part.needs]])
        return self.matrix[members][:, members]

    def shard(self, slot: int) -> Shard:
        part = self.parts[self.part_of(slot)]
        block, sizes = self.block(part), [len(part.unknowns), len(part.needs), self._fill]
        arrays = {"sizes": np.array(sizes, np.int64), "shared": part.shared}
        arrays |= {"data": block.data, "indices": block.indices, "indptr": block.indptr}
        if self._by_fronts:
            arrays["fronts"] = np.ones(1, np.int64)
        return Shard.of("overlap", arrays)

    def x_for(self, slot: int, x: Array, steps: int) -> Array:
        return x.take(self.parts[self.part_of(slot)].needs, axis=0)

    def source_for(self, slot: int, source: RightHandSide) -> Array:
        return source.values[self.parts[self.part_of(slot)].span]
