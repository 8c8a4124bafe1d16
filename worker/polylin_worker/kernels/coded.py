"""The worker's half of the `polylin` scheme, which `polylin_common.schemes.coded` describes."""

from collections.abc import Mapping, Sequence

import numpy as np

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import adjoint_product, panels, product
from polylin_common.schemes import basis
from polylin_common.schemes.base import RightHandSide, blend
from polylin_common.schemes.basis import block_rows, mix, spread
from polylin_common.schemes.coded import MixedTerm, mix_term, stored_blocks
from polylin_worker.kernels.base import StepKernel, block, integers

# The fused pass reads each panel twice, so a panel must stay in a core's own cache.
FUSED_PANEL_BYTES = 512 << 10
# With more right-hand sides, arithmetic bounds the products and fusing them gains nothing.
FUSED_COLUMNS = 2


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

    def prepare(self, source: RightHandSide) -> MixedTerm:
        if source.name == "y":
            return mix_term(self._coefficients, self._size, self._q @ source.values, True)
        return mix_term(self._coefficients, self._size, source.values, False)

    def advance(self, x: Array, prepared: MixedTerm | None, weights: Sequence[float]) -> Array:
        source = prepared or MixedTerm(None, [None] * len(self._r))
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
