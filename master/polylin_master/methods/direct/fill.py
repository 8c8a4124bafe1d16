"""Predicting the size of LU factors and the work of computing them, before any of that work.

Nested dissection eliminates a separator of s unknowns after the two pieces that it parts. By then
it is a dense block, coupled to the b unknowns around its own piece. So a few pieces of each size,
bisected for real, tell the whole cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_master.methods.direct.graph import INTERFACE, bisect, subgraph

# Once pieces are small, this many of each size are bisected.
SAMPLES = 6
SMALL_PIECE = 4000
# The blocks are not quite full. This was fitted to grids and meshes in two and three dimensions.
DENSITY = 0.85


def survey(graph: Any, halves_of_all: Array | None = None) -> Array:
    """One row for each level of bisection: the pieces, and their mean s, b, entries and flops.

    `halves_of_all` is the first bisection, if that has been made already.
    """
    random = np.random.default_rng(0)
    levels: list[tuple[float, ...]] = []
    pieces, count = [np.arange(graph.shape[0])], 1.0
    while pieces:
        # No edge joins two pieces, so they are all bisected at once.
        bounds = np.cumsum([len(piece) for piece in pieces])
        if levels:
            inside, tails, heads = subgraph(graph, np.concatenate(pieces))
            touching = np.unique(bounds.searchsorted(tails, "right") * graph.shape[0] + heads)
            b = np.bincount(touching // graph.shape[0], minlength=len(pieces))
            labels = bisect(inside, bounds=bounds)
        else:
            b, labels = np.zeros(1, int), bisect(graph) if halves_of_all is None else halves_of_all
        halves, s = [], np.array([len(piece) for piece in pieces], float)
        for number, sides in enumerate(np.split(labels, bounds[:-1])):
            # A piece that cannot be cut is all separator.
            if (sides != sides[0]).any():
                s[number] = (sides == INTERFACE).sum()
                halves += [half for side in (0, 1) if len(half := pieces[number][sides == side])]
        measures = s, b, s * s + 2 * s * b, 2 * (s**3 / 3 + s * s * b + s * b * b)
        levels.append((count, *np.mean(measures, axis=1)))
        keep = SAMPLES if halves and len(halves[0]) < SMALL_PIECE else 1 + (len(levels) > 2)
        pieces = [halves[i] for i in random.permutation(len(halves))[:keep]]
        # The sampled pieces stand for all the unknowns that no separator has taken yet.
        left = graph.shape[0] - sum(level[0] * level[1] for level in levels)
        count = max(left, 0) / np.mean([len(piece) for piece in pieces] or [1])
    return np.array(levels)


def is_plane(levels: Array) -> bool:
    """Return True if the first separator is no larger than that of a mesh in two dimensions."""
    return bool(levels[0, 1] ** 2 <= 3 * (levels[:, 0] @ levels[:, 1]))


@dataclass(frozen=True)
class Fill:
    """The predicted costs of one way to cut the matrix. All but the first are for one part."""

    interface: float
    touched: float
    entries: float
    flops: float

    @classmethod
    def of(cls, levels: Array, parts: float) -> "Fill":
        count, separator, boundary, entries, flops = levels.T
        # The share of each level's separators that the cuts between the parts take.
        taken = np.clip(np.log2(parts) - np.arange(len(levels)), 0, 1)
        touched = float(np.interp(np.log2(parts), np.arange(len(levels)), boundary))
        each = DENSITY * count * (1 - taken) / parts
        return cls(float((count * taken) @ separator), touched, each @ entries, each @ flops)
