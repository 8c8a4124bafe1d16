"""The `replicated` scheme: row parts, each kept on several workers. `baseline` is one copy.

Slot l holds part l mod `parts`. For depth d, a sparse part also holds the rows within d - 1 hops
of its own, and is sent the entries of x within d hops. Its rows are numbered outwards, so each
step works on a shorter prefix of them than the step before.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, panels
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes.base import (
    Copies,
    Layout,
    Matrices,
    Piece,
    RightHandSide,
    Shape,
    Shard,
    StepScheme,
    Strip,
    Weights,
    blend,
    whole_pieces,
)
from polylin_common.schemes.partition import Halo, dense_bounds, rings, sparse_parts

# Planning looks at this many of a sparse matrix's parts and takes the others to be alike.
SAMPLED_PARTS = 8
# A sparse step's cost per row, as bytes of dense matrix that take as long.
ROW_WORK = 48
# The time of a product that reads one triangle, as a share of one that reads both.
TRIANGLE_WORK = 0.55


@dataclass(frozen=True)
class _Part:
    own: Array | slice
    # The entries of x in the part's own numbering; None where that is the global one.
    needed: Array | None
    # reach[s] entries of x determine the part's own rows after s steps.
    reach: list[int]


class ReplicatedScheme(Copies, StepScheme):
    def __init__(self, plan: Plan, matrices: Matrices) -> None:
        super().__init__(plan, matrices)
        self._parts = []
        if matrices.a.sparse and plan.parts > 1:
            for own in sparse_parts(matrices.a.matrix, matrices.order, plan.parts):
                found = list(islice(rings(matrices.a.matrix, own), plan.depth + 1))
                reach = np.cumsum([len(ring) for ring in found]).tolist()
                self._parts.append(_Part(own, np.concatenate(found), reach))
        else:
            for start, stop in pairwise(dense_bounds(self.size, plan.parts)):
                reach = [stop - start] + [self.size] * plan.depth
                self._parts.append(_Part(slice(start, stop), None, reach))

    @classmethod
    def layouts(
        cls, shape: Shape, options: PlanOptions, depth: int, workers: int, stragglers: int
    ) -> Iterator[Layout]:
        copies = stragglers + 1
        parts = min(options.parts or max(1, workers // copies), shape.size)
        if depth > 1 and not shape.sparse:
            if (options.parts or 1) > 1:
                raise InvalidInput("above depth 1 a dense matrix is one part: all rows need all")
            parts = 1
        yield _layout("replicated", shape, depth, parts, copies)

    @property
    def nbytes(self) -> int:
        return sum(2 * part.needed.nbytes for part in self._parts if part.needed is not None)

    @property
    def holds_q(self) -> bool:
        return super().holds_q and not self.matrices.a.sparse

    def _part(self, slot: int) -> _Part:
        return self._parts[self.part_of(slot)]

    def shard(self, slot: int) -> Shard:
        part, arrays = self._part(slot), self._whole_arrays(slot)
        specs = [ArraySpec.of(name, array) for name, array in arrays.items()]
        entries: list[Any] = [arrays.values()]
        for name, matrix in self._dense_matrices.items():
            assert isinstance(part.own, slice)
            specs.append(ArraySpec(name, matrix.dtype.name, (part.reach[0], matrix.shape[1])))
            entries.append(matrix.row_panels(part.own.start, part.own.stop))
        return Shard("rows", specs, chain.from_iterable(entries))

    def strips(self, piece_bytes: int) -> list[Strip]:
        if not self._dense_matrices:
            return []
        found: list[Strip] = [lambda slots: [whole_pieces(self._whole_arrays(s)) for s in slots]]
        longest = max(part.reach[0] for part in self._parts)
        for name, matrix in self._dense_matrices.items():
            own = panels(longest, matrix.shape[1] * matrix.dtype.itemsize, piece_bytes)
            found += [partial(self._strip, name, rows) for rows in own]
        return found

    def _strip(self, name: str, rows: slice, slots: Sequence[int]) -> list[list[Piece]]:
        """Return the same rows of each part. Its copies share them."""
        pieces = {}
        for part in set(map(self.part_of, slots)):
            own = self._parts[part].own
            assert isinstance(own, slice)
            some = slice(own.start + rows.start, min(own.start + rows.stop, own.stop))
            pieces[part] = [Piece(name, rows.start, self._dense_matrices[name].rows(some))]
        return [pieces[self.part_of(slot)] for slot in slots]

    @property
    def _dense_matrices(self) -> dict[str, Operator]:
        """Those of which a shard has some rows."""
        a, q = self.matrices.a, self.matrices.q
        return {} if a.sparse else {"a": a} if q is None else {"a": a, "q": q}

    def _whole_arrays(self, slot: int) -> dict[str, Array]:
        """Return the rest of a shard."""
        part = self._part(slot)
        offset = part.own.start if isinstance(part.own, slice) else 0
        arrays = {"offset": np.array([offset], np.int64), "reach": np.array(part.reach, np.int64)}
        if self.matrices.a.sparse:
            arrays |= self._local_csr(part)
        elif self.matrices.hermitian and self.plan.parts == 1:
            arrays["hermitian"] = np.ones(1, np.int64)
        return arrays

    def _local_csr(self, part: _Part) -> dict[str, Array]:
        rows = self.matrices.a.matrix
        indices = rows.indices
        if part.needed is not None:
            rows = rows[part.needed[: part.reach[-2]]]
            position = np.empty(self.size, np.int64)
            position[part.needed] = np.arange(len(part.needed))
            indices = position[rows.indices]
        index = np.int32 if max(rows.nnz, self.size) < 1 << 31 else np.int64
        return {
            "data": rows.data,
            "indices": indices.astype(index, copy=False),
            "indptr": rows.indptr.astype(index, copy=False),
        }

    def x_for(self, slot: int, x: Array, steps: int) -> Array:
        part = self._part(slot)
        return x if part.needed is None else x.take(part.needed[: part.reach[steps]], axis=0)

    def source_for(self, slot: int, source: RightHandSide) -> Array:
        part = self._part(slot)
        if source.name == "y":
            return source.values
        return source.values[part.own if part.needed is None else part.needed[: part.reach[-2]]]

    def reply_rows(self, slot: int, steps: int) -> int:
        return self._part(slot).reach[0]

    def join(self, replies: Mapping[int, Array]) -> Array:
        first = next(iter(replies.values()))
        x = np.empty((self.size, first.shape[1]), first.dtype)
        for slot, reply in replies.items():
            x[self._part(slot).own] = reply
        return x

    def expected(self, slot: int, x: Array, b: Array, weights: Weights, from_y: bool) -> Array:
        for weight in weights:
            x = blend(weight, x, self.matrices.a.dot(x), b)
        return x[self._part(slot).own]


class BaselineScheme(ReplicatedScheme):
    """The paper's Algorithm 1: a part for every worker, one copy, one step per round."""

    @classmethod
    def layouts(
        cls, shape: Shape, options: PlanOptions, depth: int, workers: int, stragglers: int
    ) -> Iterator[Layout]:
        if depth == 1 and not stragglers:
            yield _layout("baseline", shape, 1, min(workers, shape.size), 1)


def _layout(name: str, shape: Shape, depth: int, parts: int, copies: int) -> Layout:
    item = shape.itemsize
    if shape.sparse:
        if parts not in shape.notes:
            matrix = shape.sparse.a.matrix
            owns = sparse_parts(matrix, shape.sparse.order, parts)[:: -(-parts // SAMPLED_PARTS)]
            shape.notes[parts] = [Halo(matrix, own) for own in owns]
        stored, work, traffic = [], 0, 0
        for halo in shape.notes[parts]:
            sizes = [halo.within(hops) for hops in range(depth + 1)]
            rows, nonzeros = sizes[-2]
            stored.append(nonzeros * (item + 4) + 4 * (rows + 1))
            work = max(work, sum(n * (item + 4) + r * ROW_WORK for r, n in sizes[:-1]))
            traffic = max(traffic, (sizes[0][0] + sizes[-1][0]) * item)
        largest, total = max(stored), sum(stored) * parts // len(stored)
    else:
        rows, row_bytes = -(-shape.size // parts), (shape.size + shape.q_columns) * item
        largest, total = rows * row_bytes, shape.size * row_bytes
        work, traffic = depth * rows * shape.size * item, (shape.size + rows) * item
        if shape.hermitian and parts == 1:
            work = int(work * TRIANGLE_WORK)
    workers = parts * copies
    plan = Plan(name, depth, workers, workers - copies + 1, (), parts, largest, total * copies)
    return Layout(plan, parts, work, traffic, reply=-(-shape.size // parts) * item)
