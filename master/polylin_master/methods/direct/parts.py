"""A matrix cut into interiors, which workers factor, and an interface, which the master does.

In equilibrated units, with i for an interior and g for the interface, one solve is:

    round 1   worker: reply M_gi M_ii^-1 y_i, and keep the half-solved y_i
              master: solve for x_g with the Schur complement M_gg - sum(M_gi M_ii^-1 M_ig)
    round 2   worker: reply x_i = M_ii^-1 (y_i - M_ig x_g)

A worker that missed round 1 is sent y_i in round 2, and does both halves.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import ShardRefused
from polylin_common.kernels import Operation
from polylin_common.operators import panels
from polylin_common.records import Plan
from polylin_common.schemes.base import Copies, RightHandSide, Shard
from polylin_master.drivers.refinement import Correction
from polylin_master.methods.direct.audit import Evidence, Sensitivity, wrong_replies
from polylin_master.methods.direct.ordering import equilibrated
from polylin_master.methods.direct.schur import SchurFactors
from polylin_master.numerics.measures import held_bytes
from polylin_master.problems import Stored
from polylin_master.rounds.round import Blame, Call, Reply, Rounds


@dataclass(frozen=True)
class _Side:
    """The user's rows, or columns, as the parts and the interface divide them."""

    # Ascending, so that the master reads and writes its vectors in order.
    interiors: list[Array]
    interface: Array
    # In the order of elimination: all of them, and their scales.
    order: Array
    scale: Array
    # For each part: where its unknowns, in the order of elimination, are among its `interiors`.
    places: list[Array]

    @classmethod
    def of(cls, order: Array, bounds: Array, scale: Array) -> "_Side":
        *interiors, interface = np.split(order.astype(np.intp), bounds[1:])
        ascending, place = [np.sort(own) for own in interiors], np.zeros(len(order), np.int32)
        for own in ascending:
            place[own] = np.arange(len(own))
        places = [place[own] for own in interiors]
        return cls(ascending, interface, order, scale[order][:, None], places)


@dataclass(frozen=True)
class Interface:
    """What the master gathers from the workers before the first solve."""

    # None if there is no interface.
    factors: SchurFactors | None
    # For each part: its piece of that complement, and how much it magnifies rounding errors.
    pieces: list[Reply]
    sensitivities: list[Sensitivity]

    @property
    def nbytes(self) -> int:
        return sum(each.values.nbytes for each in (self.factors, *self.pieces) if each)


class Parts(Copies):
    """The scheme of `direct`: it cuts out each part's shard, and runs the rounds of a solve."""

    def __init__(
        self, plan: Plan, matrix: Any, derived: Stored, fill: int, by_fronts: bool
    ) -> None:
        """`derived` has what `analyse` and `arrange` found. `fill` is that of one part.

        `by_fronts` tells the workers which kernel to try first.
        """
        super().__init__(plan)
        order, bounds = np.array(derived["unknowns"]), np.array(derived["bounds"])
        # What has been added to the user's matrix to give `matrix`, if anything has.
        self.shift = derived.get("shift")
        self._fill, self._by_fronts, self._first = fill, by_fronts, int(bounds[-1])
        self._spans = [slice(*bounds[part : part + 2]) for part in range(plan.parts)]
        rows = derived["match"][order] if "match" in derived else order
        self._rows = _Side.of(rows, bounds, derived["left"])
        self._columns = _Side.of(order, bounds, derived["right"])
        scaled, place = equilibrated(matrix, derived), np.empty(len(order), matrix.indices.dtype)
        place[order] = np.arange(len(order))
        scaled = sparse.csr_array((scaled.data, place[scaled.indices], scaled.indptr), scaled.shape)
        if plan.parts == 1 and self._first == len(order):
            # There is nothing to cut, and cutting would copy the matrix twice.
            self._corner, cut = sparse.csr_array((0, 0)), [(scaled[order], order[:0])]
        else:
            bottom = scaled[order[self._first :]]
            self._corner = bottom[:, self._first :]
            cut = [
                _cut_out(scaled[order[span]], bottom[:, span], span, self._first)
                for span in self._spans
            ]
        # For each part: its interior and couplings, and the interface unknowns that it touches.
        self._blocks, self._touched = zip(*cut, strict=True)

    @property
    def nbytes(self) -> int:
        # Each of the two sides has three vectors and a half.
        held = held_bytes(self._corner, *self._blocks, *self._touched)
        return held + 7 * 8 * len(self._rows.order)

    @property
    def interface(self) -> int:
        return len(self._rows.interface)

    def shard(self, slot: int) -> Shard:
        part = self.part_of(slot)
        span, block = self._spans[part], self._blocks[part]
        sizes = [span.stop - span.start, len(self._touched[part]), self._fill]
        arrays = {"sizes": np.array(sizes, np.int64)}
        arrays |= {"data": block.data, "indices": block.indices, "indptr": block.indptr}
        if self._by_fronts:
            # A worker of an earlier release ignores this.
            arrays["fronts"] = np.ones(1, np.int64)
        for name, side in (("row", self._rows), ("column", self._columns)):
            arrays[f"{name}s"] = side.places[part]
            arrays[f"{name}_scale"] = side.scale[span, 0]
        return Shard.of("factors", arrays)

    def x_for(self, slot: int, x: Array, steps: int) -> Array:
        return x[self._touched[self.part_of(slot)]]

    def source_for(self, slot: int, source: RightHandSide) -> Array:
        side = self._columns if source.name == "t" else self._rows
        own = _span_of(side.interiors[self.part_of(slot)])
        return source.values[own] if isinstance(own, slice) else source.values.take(own, axis=0)

    def factor_interface(self, try_cholesky: bool) -> Rounds[Interface]:
        """Gather the pieces of the Schur complement, check them, and factor their sum."""
        if not self.interface:
            return Interface(None, [], [Sensitivity()] * self.plan.parts)
        widths, random = [len(touched) for touched in self._touched], np.random.default_rng()
        # The first column tries the first half of a solve alone, and the second the piece.
        y = np.zeros((len(self._rows.order), 2), self._corner.dtype)
        y[self._rows.order, :1] = random.standard_normal((len(y), 1)) / self._rows.scale
        x = (random.standard_normal((self.interface, 1)) * [0, 1]).astype(y.dtype)
        wrong: list[Reply] = []
        while True:
            pieces = yield Call(Operation("piece", (), max(1, *widths), False), widths)
            source = RightHandSide("b", y)
            first = yield self._reduce(source)
            second = yield self._finish(source, x, first)
            evidence = self._evidence(pieces, source, first, x, second)
            sensitivities = [Sensitivity.of(each) for each in evidence]
            repeating, wrong = bool(wrong), wrong_replies(evidence, sensitivities, probing=True)
            if not ((wrong or repeating) and (yield Blame(wrong))):
                break
        if wrong:
            raise ShardRefused("no copy of one part passed its check; it may be nearly singular")

        def complement() -> Array:
            schur = self._corner.toarray(order="F")
            for touched, piece in zip(self._touched, pieces, strict=True):
                _subtract_at(schur, touched, piece.values)
            return schur

        # Equal scales keep a Hermitian matrix so.
        try_cholesky &= np.array_equal(self._rows.scale, self._columns.scale)
        return Interface(SchurFactors.of(complement, try_cholesky), pieces, sensitivities)

    def solve(self, gathered: Interface, y: Array, transposed: bool) -> Rounds[Correction]:
        source = RightHandSide("t" if transposed else "b", y)
        inward, outward = self._sides(source)
        first, interface, x = [], None, np.empty(y.shape, y.dtype)
        if gathered.factors:
            first = yield self._reduce(source)
            reduced = y[inward.interface] * inward.scale[self._first :]
            for touched, reply in zip(self._touched, first, strict=True):
                reduced[touched] -= reply.values
            interface = gathered.factors.solve(reduced, transposed)
            x[outward.interface] = interface * outward.scale[self._first :]
        second = yield self._finish(source, interface, first)
        for own, reply in zip(outward.interiors, second, strict=True):
            _as_vector(x)[_span_of(own)] = _as_vector(np.ascontiguousarray(reply.values, x.dtype))

        def audit() -> list[Reply]:
            evidence = self._evidence(gathered.pieces, source, first, interface, second)
            return wrong_replies(evidence, gathered.sensitivities, probing=False)

        return Correction(x, audit)

    def _sides(self, source: RightHandSide) -> tuple[_Side, _Side]:
        """Return the side that y is on, and the side that x is on."""
        return (self._columns, self._rows) if source.name == "t" else (self._rows, self._columns)

    def _reduce(self, source: RightHandSide) -> Call:
        operation = Operation("reduce", (), source.values.shape[1], True)
        return Call(
            operation, [len(touched) for touched in self._touched], None, source, joinable=True
        )

    def _finish(self, source: RightHandSide, interface: Array | None, first: list[Reply]) -> Call:
        operation = Operation("finish", (), source.values.shape[1], True)
        rows = [len(own) for own in self._rows.interiors]
        prepared = tuple(reply.slot for reply in first)
        return Call(operation, rows, interface, source, 1, prepared, joinable=True)

    def _evidence(
        self,
        pieces: list[Reply],
        source: RightHandSide,
        first: list[Reply],
        interface: Array | None,
        second: list[Reply],
    ) -> list[Evidence]:
        """Return each part's share of one solve, for the audit."""
        (inward, outward), found = self._sides(source), []
        for part, (span, touched) in enumerate(zip(self._spans, self._touched, strict=True)):
            x = second[part].values.take(outward.places[part], axis=0) / outward.scale[span]
            found.append(
                Evidence(
                    self._blocks[part],
                    source.name == "t",
                    source.values.take(inward.order[span], axis=0) * inward.scale[span],
                    x,
                    x[:0] if interface is None else interface[touched],
                    float(outward.scale[span].max(initial=1)),
                    pieces[part] if first else None,
                    first[part] if first else None,
                    second[part],
                )
            )
        return found


def _cut_out(top: Any, bottom: Any, span: slice, first: int) -> tuple[Any, Array]:
    """Return a part's block, and the interface unknowns that it touches.

    `top` is the rows of its interior, whose columns are `span`, or from `first` on the interface.
    `bottom` is the rows of the whole interface, in the columns of the interior alone.
    """
    outward = np.flatnonzero(top.indices >= first)
    touched = np.union1d(top.indices[outward] - first, np.flatnonzero(np.diff(bottom.indptr)))
    columns, size = top.indices - top.indices.dtype.type(span.start), top.shape[0] + len(touched)
    columns[outward] = top.shape[0] + np.searchsorted(touched, top.indices[outward] - first)
    bottom = bottom[touched]
    data, indices = (
        np.concatenate([top.data, bottom.data]),
        np.concatenate([columns, bottom.indices]),
    )
    indptr = np.concatenate([top.indptr, top.indptr[-1] + bottom.indptr[1:]])
    return sparse.csr_array((data, indices, indptr), (size, size)), touched


def _subtract_at(schur: Array, places: Array, piece: Array) -> None:
    """Subtract a piece from those rows and columns of a matrix that is stored by columns."""
    flat = schur.T.reshape(-1)
    for some in panels(len(places), 8 * len(places), 256 << 10):
        targets = len(schur) * places[some, None].astype(np.intp) + places
        np.subtract.at(flat, targets.ravel(), piece[:, some].T.ravel())


def _as_vector(matrix: Array) -> Array:
    """Return a view with one item for each row, which NumPy scatters several times faster."""
    row = matrix.dtype if matrix.shape[1] == 1 else f"V{matrix.itemsize * matrix.shape[1]}"
    return matrix.view(row)[:, 0]


def _span_of(ascending: Array) -> Array | slice:
    """A slice in place of indices that have no gaps, since that copies nothing."""
    if len(ascending) and ascending[-1] - ascending[0] == len(ascending) - 1:
        return slice(ascending[0], ascending[-1] + 1)
    return ascending
