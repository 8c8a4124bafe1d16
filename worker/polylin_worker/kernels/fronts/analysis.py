"""Grouping the unknowns into fronts. This reads only the pattern, so new values can reuse it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_common.work import checkpoint
from polylin_worker.kernels.fronts.tree import EliminationTree

# Subtrees of up to so many unknowns together make one front, whatever zeros that gives it.
LEAF = 128
# Above those, an unknown joins its child's front if that leaves few enough zeros: so many, and
# this share of the front's entries.
FREE_ZEROS, ZERO_SHARE = 4000, 0.05
# Dense factors are stored, and updates are added, in panels of so many columns.
PANEL = 128
# In a solve, an entry of a sparse triangle takes as long as so many of a panel, and so does the
# mere use of a panel.
SPARSE_ENTRY_COST, PANEL_COST = 2, 15_000


@dataclass(frozen=True)
class Front:
    """A run of unknowns that are eliminated together, in one dense matrix."""

    start: int
    stop: int
    # The unknowns of that matrix, ascending: its own, and then those that they are coupled to.
    unknowns: Array
    # The number of the front that takes its update. The last front is the interface.
    parent: int
    # The entries below the diagonal of its columns of L, if no rows are exchanged.
    entries: int
    # True if those are stored in a sparse triangle, and not as panels.
    sparse: bool

    @property
    def width(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True, eq=False)
class Analysis:
    """The fronts of one pattern, each after all its children."""

    # The given unknown at each place of the elimination. The interface keeps its places.
    order: Array
    fronts: list[Front]

    @classmethod
    def of(cls, graph: Any, interior: int) -> "Analysis":
        """Analyse a symmetric CSR pattern, whose first unknowns are the `interior`."""
        tree, size = EliminationTree.of(graph, interior), graph.shape[0]
        tops = _group(tree)
        by_front = np.argsort(tops, kind="stable")
        order = np.r_[tree.order[by_front], interior:size]
        bounds = np.r_[0, np.flatnonzero(np.diff(tops[by_front])) + 1, interior]
        entries = np.add.reduceat(tree.counts[by_front], bounds[:-1]).tolist()
        count, rows, place = len(entries), graph[order[:interior]], np.argsort(order)
        front_of = np.repeat(np.arange(count + 1), np.diff(np.r_[bounds, size]))

        fronts, inherited = list[Front](), [list[Array]() for _ in range(count + 1)]
        above_panels = np.zeros(count + 1, bool)
        for number in range(count):
            checkpoint()
            start, stop = int(bounds[number]), int(bounds[number + 1])
            own = place[rows.indices[rows.indptr[start] : rows.indptr[stop]]]
            coupled = _distinct(np.concatenate([own, *inherited[number]]), stop)
            parent = int(front_of[coupled[0]]) if len(coupled) else count
            unknowns = np.concatenate([np.arange(start, stop), coupled])
            # A solve is done with the sparse triangle before it starts on the panels.
            sparse = not above_panels[number] and (
                SPARSE_ENTRY_COST * entries[number]
                < panel_entries(len(unknowns), stop - start) + PANEL_COST
            )
            above_panels[parent] |= not sparse
            inherited[parent].append(unknowns[stop - start :])
            fronts.append(Front(start, stop, unknowns, parent, entries[number], sparse))
        return cls(order, fronts)

    @property
    def nbytes(self) -> int:
        return self.order.nbytes + sum(front.unknowns.nbytes + 300 for front in self.fronts)


def panel_entries(rows: int, columns: int) -> int:
    """Return the entries of panels that cover so many columns of a lower triangle."""
    return sum((rows - first) * min(PANEL, columns - first) for first in range(0, columns, PANEL))


def _distinct(values: Array, least: int) -> Array:
    values = values[values >= least]
    values.sort()
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


def _group(tree: EliminationTree) -> Array:
    """Return, for each unknown of the tree, the last unknown of its front."""
    count, large = len(tree.parent), tree.size > LEAF
    tops = np.arange(count + 1)

    # For each unknown, the front that it could continue: its members, entries and last count.
    offers: dict[int, tuple[list[int], int, int]] = {}
    nodes = np.flatnonzero(large)
    chains = []
    for node, parent, below in zip(
        nodes.tolist(), tree.parent[nodes].tolist(), tree.counts[nodes].tolist(), strict=True
    ):
        members, entries, _ = offers.pop(node, ([], 0, 0))
        width, entries = len(members) + 1, entries + below
        zeros = width * below + width * (width - 1) // 2 - entries
        if not members or zeros > FREE_ZEROS + ZERO_SHARE * entries:
            members, entries = [], below
            chains.append(members)
        members.append(node)
        if parent not in offers or offers[parent][2] < below:
            offers[parent] = (members, entries, below)
    for members in chains:
        tops[members] = members[-1]

    # Small subtrees share a front if they hang from the same one.
    roots = np.flatnonzero(~large & np.r_[large, True][tree.parent])
    hung_from, sizes = tops[tree.parent[roots]].tolist(), tree.size[roots]
    leaves, filling = roots.tolist(), dict[int, tuple[int, int]]()
    for index, size in reversed(list(enumerate(sizes.tolist()))):
        top, held = filling.get(hung_from[index], (0, LEAF))
        top, held = (top, held + size) if held + size <= LEAF else (leaves[index], size)
        leaves[index], filling[hung_from[index]] = top, (top, held)
    tops[:count][~large] = np.repeat(leaves, sizes)
    return tops[:count]
