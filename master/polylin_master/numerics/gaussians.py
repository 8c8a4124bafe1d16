"""Random columns that are the same at every call, so that a plan's findings can be repeated."""

import functools

import numpy as np

from polylin_common.arrays import Array

# Drawing them takes as long as the products that use them, and a loop of updates asks for the same
# ones again and again. So the last few are kept, if they have no more entries than this.
MOST_KEPT_ENTRIES = 1 << 16


def fixed_gaussians(seed: int, rows: int, columns: int, deviation: float = 1.0) -> Array:
    """Return a read-only matrix of normal entries with the mean 0."""
    draw = _draw_and_keep if rows * columns <= MOST_KEPT_ENTRIES else _draw
    return draw(seed, rows, columns, deviation)


def _draw(seed: int, rows: int, columns: int, deviation: float) -> Array:
    values = np.random.default_rng(seed).normal(0, deviation, (rows, columns))
    values.flags.writeable = False
    return values


_draw_and_keep = functools.lru_cache(maxsize=8)(_draw)
