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
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator, adjoint_product, panels, product
from polylin_common.records import Plan, PlanOptions
from polylin_common.schemes import basis
from polylin_common.schemes.base import (
    Decoder,
    Layout,
    Matrices,
    Shape,
    Shard,
    Source,
    StepScheme,
    Weights,
    blend,
)
from polylin_common.schemes.basis import block_rows, mix, spread
from polylin_common.schemes.kernel import StepKernel, block, integers

# The fused pass reads each panel twice, so a panel must stay in a core's own cache.
FUSED_PANEL_BYTES = 512 << 10
# With more right-hand sides, arithmetic bounds the products and fusing them gains nothing.
FUSED_COLUMNS = 2
# The time of the second reading, from the cache, as a share of the first.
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
        return Shard(CodedKernel.name, specs, chain.from_iterable(entries))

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
        prepared = _prepare(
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
class _Prepared:
    b: Array | None
    mixed: Sequence[Array | None]


def _prepare(coefficients: list[Array], size: int, values: Array, encoded: bool) -> _Prepared:
    """`values` is b, or if `encoded` only mix(b) for level 1, whose spread then stands for b."""
    b = spread(coefficients[0], values, size) if encoded else values
    mixed = [b if len(c) == 1 else mix(c, b) for c in coefficients]
    return _Prepared(b, [values, *mixed[1:]] if encoded else mixed)


class CodedKernel(StepKernel):
    name = "coded"

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._size, self.depth, slot, slots, hermitian = integers(arrays, "layout", 5)
        splits = integers(arrays, "splits", (self.depth + 1) // 2)
        if not slot < slots or min(splits) < 1 or basis.threshold(splits, self.depth) > slots:
            raise InvalidInput("the shard's slot and splits do not fit its number of slots")
        if slots > 1 << 16:
            raise InvalidInput(f"a code cannot have {slots} slots")
        self._hermitian = bool(hermitian)
        shapes = stored_blocks(self._size, splits, self.depth, self._hermitian)
        blocks = {name: block(arrays, name, *shape) for name, shape in shapes.items()}
        self._q = block(arrays, "q", block_rows(self._size, splits[0])) if "q" in arrays else None
        self.dtype = np.result_type(*(arrays[name] for name in arrays if name in {*blocks, "q"}))
        self._coefficients = basis.level_coefficients(splits, slot, slots)
        self.source_copies = 1 + sum(1 / split for split in splits if split > 1)
        self.vector_copies += self.source_copies
        self._r = [blocks["a" if m == 1 else f"r{i}"] for i, m in enumerate(splits)]
        self._c = [blocks.get("a" if m == 1 else f"c{i}") for i, m in enumerate(splits)]

    def rows(self, name: str, steps: int) -> int | None:
        if name == "y":
            return None if self._q is None else self._q.shape[1]
        return self._size

    def prepare(self, source: Source) -> _Prepared:
        if source.name == "y":
            return _prepare(self._coefficients, self._size, self._q @ source.values, True)
        return _prepare(self._coefficients, self._size, source.values, False)

    def advance(self, x: Array, prepared: _Prepared | None, weights: Sequence[float]) -> Array:
        source = prepared or _Prepared(None, [None] * len(self._r))
        for level in range((len(weights) + 1) // 2):
            c, r, mixed_b = self._coefficients[level], self._r[level], source.mixed[level]
            first, *second = weights[2 * level : 2 * level + 2]
            if second and self._hermitian and x.shape[1] <= FUSED_COLUMNS:
                u, back = _fused(r, x, first, mix(c, x), mixed_b)
            else:
                # A plain step has no use for the old iterate.
                u = blend(first, x if first == 1 else mix(c, x), product(r, x), mixed_b)
                if not second:
                    return u
                back = adjoint_product(r, u) if self._hermitian else product(self._c[level], u)
            x = blend(second[0], u if second[0] == 1 else spread(c, u, self._size), back, source.b)
        return x


def _fused(
    r: Array, x: Array, weight: float, mixed_x: Array, mixed_b: Array | None
) -> tuple[Array, Array]:
    """u and R^H u, reading R from memory once."""
    u = blend(weight, mixed_x, np.zeros_like(mixed_x), mixed_b)
    x = weight * x
    back = np.zeros_like(x)
    for rows in panels(len(r), r[0].nbytes, FUSED_PANEL_BYTES):
        panel, part = r[rows], u[rows]
        part += panel @ x
        back += adjoint_product(panel, part)
    return u, back
