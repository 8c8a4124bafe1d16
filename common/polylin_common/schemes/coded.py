"""The `polylin` scheme: several steps per round, decoded from any K of P replies.

Steps come in pairs, called levels. With the coefficients c of its slot, a worker holds
R = mix(A) and C = mix(A^T)^T for each level, and computes

    u <- (1 - w)  mix(x)    + w  (R x + mix(b))
    x <- (1 - w') spread(u) + w' (C u + b)
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from polylin_common.arrays import Array, ArraySpec
from polylin_common.operators import Operator, panels
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import basis
from polylin_common.schemes.base import (
    Decoder,
    Layout,
    Matrices,
    Shape,
    Shard,
    StepScheme,
    Weights,
    blend,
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
        plan, a, q = self.plan, self.matrices.a, self.matrices.q
        hermitian = self.matrices.hermitian
        coefficients = basis.level_coefficients(plan.splits, slot, plan.workers)
        layout = np.array([self.size, plan.depth, slot, plan.workers, hermitian], np.int64)
        splits = np.array(plan.splits, np.int64)
        specs = [ArraySpec.of("layout", layout), ArraySpec.of("splits", splits)]
        entries: list[Any] = [[layout, splits]]
        for name, shape in stored_blocks(self.size, plan.splits, plan.depth, hermitian).items():
            specs.append(ArraySpec(name, a.dtype.name, shape))
            if name == "a":
                entries.append(a.row_panels())
            else:
                encode = _mixed_rows if name[0] == "r" else _mixed_columns
                entries.append(encode(a, coefficients[int(name[1:])]))
        if q is not None:
            rows = block_rows(self.size, plan.splits[0])
            specs.append(ArraySpec("q", q.dtype.name, (rows, q.shape[1])))
            entries.append(_mixed_rows(q, coefficients[0]))
        return Shard("coded", specs, chain.from_iterable(entries))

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


def _mixed_rows(matrix: Operator, coefficients: Array) -> Iterator[Array]:
    rows, row_bytes = (
        block_rows(matrix.shape[0], len(coefficients)),
        matrix.shape[1] * matrix.dtype.itemsize,
    )
    # One block may be short, and it reaches only the first rows. Any after it are all padding.
    whole, short = divmod(matrix.shape[0], rows)
    for start, stop, blocks in ((0, short, whole + 1), (short, rows, whole)):
        for panel in panels(stop, row_bytes, first=start):
            yield matrix.combine_rows(panel, rows, coefficients[:blocks])


def _mixed_columns(matrix: Operator, coefficients: Array) -> Iterator[Array]:
    split, size = len(coefficients), matrix.shape[1]
    padding = block_rows(size, split) * split - size
    for panel in matrix.row_panels():
        padded = np.pad(panel, ((0, 0), (0, padding))) if padding else panel
        yield coefficients @ padded.reshape(len(panel), split, -1)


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
