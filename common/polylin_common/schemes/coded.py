"""The `polylin` scheme: several steps per round, decoded from any K of P replies.

Steps come in pairs, called levels. With the coefficients c of its slot, a worker holds
R = mix(A) and C = mix(A^T)^T for each level, and computes

    u <- (1 - w)  mix(x)    + w  (R x + mix(b))
    x <- (1 - w') spread(u) + w' (C u + b)
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from polylin_common.arrays import CHUNK_BYTES, Array, ArraySpec
from polylin_common.operators import Operator, panels, product
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import basis
from polylin_common.schemes.base import (
    Decoder,
    Layout,
    Matrices,
    Piece,
    Shape,
    Shard,
    StepScheme,
    Strip,
    Weights,
    blend,
    whole_pieces,
)
from polylin_common.schemes.basis import block_rows, mix, spread

# A worker's fused pass reads a panel twice. The second time takes this share of the first.
FUSED_SECOND_PASS = 0.7
# What mixing and spreading add to a step, as bytes of matrix that take as long.
MIXING_WORK = 300_000


def stored_blocks(
    size: int, splits: Sequence[int], depth: int, hermitian: bool
) -> dict[str, tuple[int, int]]:
    """The names and shapes of the blocks of A in a shard. Levels of split 1 share A itself."""
    shapes = {}
    for level, split in enumerate(splits):
        rows = block_rows(size, split)
        if split == 1:
            shapes["a"] = (size, size)
            continue
        shapes[f"r{level}"] = (rows, size)
        if 2 * level + 1 < depth and not hermitian:
            shapes[f"c{level}"] = (size, rows)
    return shapes


class CodedScheme(StepScheme):
    def __init__(self, plan: Plan, matrices: Matrices) -> None:
        super().__init__(plan, matrices)
        self._decoder = functools.lru_cache(maxsize=256)(
            functools.partial(_decoder, plan, self.size)
        )

    @classmethod
    def layouts(
        cls, shape: Shape, options: PlanOptions, depth: int, workers: int, stragglers: int
    ) -> Iterator[Layout]:
        choices = (
            [options.splits] if options.splits else basis.splits_within(workers - stragglers, depth)
        )
        # Least arithmetic first, counted without padding so that N does not sway the choice.
        choices.sort(key=lambda splits: round(_arithmetic(splits, depth), 9))
        # There may be thousands, and more arithmetic is only worth it for a smaller shard.
        least = math.inf
        for splits in choices:
            if (entries := _entries(shape, splits, depth)) < least:
                least = entries
                yield _layout(shape, splits, depth, workers, stragglers)

    def slot_order(self) -> list[int]:
        # A run of missing slots decodes worst, and golden-ratio steps keep any run well spread.
        slots = self.plan.workers
        stride = round(slots * 0.382)
        while math.gcd(stride, slots) != 1:
            stride += 1
        return [index * stride % slots for index in range(slots)]

    def shard(self, slot: int) -> Shard:
        parameters, blocks = self._parameters(slot), self._blocks()
        specs = [ArraySpec.of(name, array) for name, array in parameters.items()]
        specs += [ArraySpec(each.name, each.matrix.dtype.name, each.shape) for each in blocks]
        # To come out in order, mixed columns are made from consecutive rows.
        splits = [1 if each.of_columns else each.split for each in blocks]
        strips = chain.from_iterable(
            _strips([block], split, CHUNK_BYTES // split)
            for block, split in zip(blocks, splits, strict=True)
        )
        entries = (piece.values for strip in strips for piece in strip([slot])[0])
        return Shard("coded", specs, chain(parameters.values(), entries))

    def strips(self, piece_bytes: int) -> list[Strip]:
        found: list[Strip] = [lambda slots: [whole_pieces(self._parameters(s)) for s in slots]]
        alike = defaultdict(list)
        for block in self._blocks():
            alike[block.name == "q", block.split].append(block)
        for (_, split), blocks in alike.items():
            found += _strips(blocks, split, piece_bytes)
        return found

    def _parameters(self, slot: int) -> dict[str, Array]:
        plan = self.plan
        layout = [self.size, plan.depth, slot, plan.workers, self.matrices.hermitian]
        return {"layout": np.array(layout, np.int64), "splits": np.array(plan.splits, np.int64)}

    def _blocks(self) -> list["_Block"]:
        plan, a, q = self.plan, self.matrices.a, self.matrices.q
        levels = basis.level_coefficients(plan.splits, np.arange(plan.workers), plan.workers)
        blocks = [
            _Block(name, a, np.ones((plan.workers, 1)) if name == "a" else levels[int(name[1:])])
            for name in stored_blocks(self.size, plan.splits, plan.depth, self.matrices.hermitian)
        ]
        return blocks if q is None else [*blocks, _Block("q", q, levels[0])]

    def reply_rows(self, slot: int, steps: int) -> int:
        return block_rows(self.size, self.plan.splits[steps // 2]) if steps % 2 else self.size

    def fewest(self, steps: int) -> int:
        return basis.threshold(self.plan.splits, steps)

    def redundancy(self, slots: frozenset[int], steps: int) -> int:
        return len(slots) - self.fewest(steps)

    def decoder(self, slots: frozenset[int], steps: int) -> Decoder:
        return self._decoder(slots, steps)

    def expected(self, slot: int, x: Array, b: Array, weights: Weights, from_y: bool) -> Array:
        coefficients = basis.level_coefficients(self.plan.splits, slot, self.plan.workers)
        prepared = mix_term(
            coefficients, self.size, mix(coefficients[0], b) if from_y else b, from_y
        )
        a = self.matrices.a
        for step, weight in enumerate(weights):
            c = coefficients[step // 2]
            if step % 2 == 0:
                x = blend(weight, mix(c, x), mix(c, a.dot(x)), prepared.mixed[step // 2])
            else:
                x = spread(c, x, self.size)
                x = blend(weight, x, a.dot(x), prepared.b)
        return x


def _divided(splits: Sequence[int], depth: int) -> list[tuple[int, int]]:
    """The split and the number of steps of each level whose split is not 1."""
    return [(split, min(2, depth - 2 * i)) for i, split in enumerate(splits) if split > 1]


def _arithmetic(splits: Sequence[int], depth: int) -> float:
    """In products with the whole of A."""
    return depth - sum(steps * (1 - 1 / split) for split, steps in _divided(splits, depth))


def _entries(shape: Shape, splits: Sequence[int], depth: int) -> int:
    """Of a shard: those of `stored_blocks`, and of its block of Q."""
    size, divided = shape.size, _divided(splits, depth)
    rows = sum(block_rows(size, split) * (1 if shape.hermitian else n) for split, n in divided)
    return (rows + size * (1 in splits)) * size + block_rows(size, splits[0]) * shape.q_columns


def _layout(
    shape: Shape, splits: tuple[int, ...], depth: int, workers: int, stragglers: int
) -> Layout:
    size, needed = shape.size, basis.threshold(splits, depth)
    workers = max(workers, needed + stragglers)
    stored = _entries(shape, splits, depth) * shape.itemsize
    second = FUSED_SECOND_PASS if shape.hermitian else 1
    rows = sum(block_rows(size, splits[s // 2]) * (second if s % 2 else 1) for s in range(depth))
    reply = block_rows(size, splits[-1]) if depth % 2 else size
    plan = Plan("polylin", depth, workers, needed, splits, 0, stored, stored * workers)
    work = rows * size * shape.itemsize + depth * MIXING_WORK
    return Layout(plan, needed, work, (size + reply) * shape.itemsize, reply=reply * shape.itemsize)


@dataclass(frozen=True)
class _Block:
    """One of the matrices in every shard: a mix of the row blocks of A or Q, or of A's columns."""

    name: str
    matrix: Operator
    # A row for each slot.
    coefficients: Array

    @property
    def split(self) -> int:
        return self.coefficients.shape[1]

    @property
    def of_columns(self) -> bool:
        return self.name.startswith("c")

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape
        mixed = block_rows(rows, self.split)
        return (rows, mixed) if self.of_columns else (mixed, columns)


def _strips(blocks: list[_Block], split: int, piece_bytes: int) -> Iterator[Strip]:
    """Cut the matrix of these blocks into so many row blocks. A strip is the same rows of each."""
    rows, columns = blocks[0].matrix.shape
    row_bytes = columns * blocks[0].matrix.dtype.itemsize
    for own in panels(block_rows(rows, split), row_bytes, piece_bytes):
        yield functools.partial(_encode, blocks, split, own)


def _encode(
    blocks: list[_Block], split: int, own: slice, slots: Sequence[int]
) -> list[list[Piece]]:
    matrix, height = blocks[0].matrix, own.stop - own.start
    (size, columns), pieces = matrix.shape, [list[Piece]() for _ in slots]
    starts = range(own.start, size, block_rows(size, split))
    # Rows past the end are padding.
    strip = np.zeros((len(starts), height, columns), matrix.dtype)
    for start, rows in zip(starts, strip, strict=True):
        matrix.rows(slice(start, min(start + height, size)), rows[: size - start])
    for block in blocks:
        coefficients = block.coefficients[slots]
        if block.of_columns:
            parts = [(s, rows[: size - s]) for s, rows in zip(starts, strip, strict=True)]
            mixed = [(start, _mix_columns(coefficients, rows)) for start, rows in parts]
        else:
            flat = product(coefficients[:, : len(strip)], strip.reshape(len(strip), -1))
            mixed = [(own.start, flat.reshape(len(slots), height, columns))]
        for start, of_each_slot in mixed:
            for found, values in zip(pieces, of_each_slot, strict=True):
                found.append(Piece(block.name, start, values))
    return pieces


def _mix_columns(coefficients: Array, rows: Array) -> Array:
    split, size = coefficients.shape[1], rows.shape[1]
    if padding := block_rows(size, split) * split - size:
        rows = np.pad(rows, ((0, 0), (0, padding)))
    return (coefficients @ rows.reshape(len(rows), split, -1)).swapaxes(0, 1)


def _decoder(plan: Plan, size: int, slots: frozenset[int], steps: int) -> Decoder:
    responders = tuple(sorted(slots))
    weights = basis.decoding_weights(plan.splits, steps, responders, plan.workers)

    def decode(replies: Mapping[int, Array]) -> Array:
        stacked = np.array([replies[slot] for slot in responders])
        blocks = weights @ stacked.reshape(len(responders), -1)
        return blocks.reshape(-1, stacked.shape[2])[:size]

    return Decoder(responders, float(np.abs(weights).sum(axis=1).max()), decode)


@dataclass(frozen=True)
class MixedTerm:
    """The constant term b of the steps, and its mix for each level."""

    b: Array | None
    mixed: Sequence[Array | None]


def mix_term(coefficients: list[Array], size: int, values: Array, encoded: bool) -> MixedTerm:
    """`values` is b, or if `encoded` only mix(b) for level 1, whose spread then stands for b."""
    b = spread(coefficients[0], values, size) if encoded else values
    mixed = [b if len(c) == 1 else mix(c, b) for c in coefficients]
    return MixedTerm(b, [values, *mixed[1:]] if encoded else mixed)
