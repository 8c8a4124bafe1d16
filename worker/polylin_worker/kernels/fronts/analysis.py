"""Grouping the unknowns into fronts. This reads only the pattern, so new values can reuse it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
    """Return, for each unknown of the tree, the last unknown of its front.

    This is known as the amalgamation of relaxed supernodes.
    """
    tops, large = np.arange(len(tree.parent) + 1), tree.size > LEAF
    for members in _chains(tree, np.flatnonzero(large)):
        tops[members] = members[-1]
    roots = np.flatnonzero(~large & np.r_[large, True][tree.parent])
    sizes = tree.size[roots]
    leaves = _share_leaves(roots.tolist(), sizes.tolist(), tops[tree.parent[roots]].tolist())
    tops[:-1][~large] = np.repeat(leaves, sizes)
    return tops[:-1]


class _Chain(NamedTuple):
    """A front that is still growing towards the root."""

    members: list[int]
    # The entries below the diagonal in all its columns of L, and in the last one.
    entries: int
    last_count: int


def _chains(tree: EliminationTree, nodes: Array) -> list[list[int]]:
    """Cut the upper nodes of the tree into fronts. Each node may continue one child's front."""
    chains: list[list[int]] = []
    best_child: dict[int, _Chain] = {}
    links = zip(
        nodes.tolist(), tree.parent[nodes].tolist(), tree.counts[nodes].tolist(), strict=True
    )
    for node, parent, count in links:
        members, entries, _ = best_child.pop(node, ([], 0, 0))
        width, entries = len(members) + 1, entries + count
        zeros = width * count + width * (width - 1) // 2 - entries
        if not members or zeros > FREE_ZEROS + ZERO_SHARE * entries:
            members, entries = [], count
            chains.append(members)
        members.append(node)
        if parent not in best_child or best_child[parent].last_count < count:
            best_child[parent] = _Chain(members, entries, count)
    return chains


def _share_leaves(roots: list[int], sizes: list[int], parents: list[int]) -> list[int]:
    """Return the last unknown of each small subtree's front. Those of one parent front share."""
    # For each parent: the last unknown of the leaf that is being filled, and the room left in it.
    open_leaf: dict[int, tuple[int, int]] = {}
    tops = []
    for root, size, parent in zip(roots[::-1], sizes[::-1], parents[::-1], strict=True):
        top, room = open_leaf.get(parent, (root, 0))
        if size > room:
            top, room = root, LEAF
        open_leaf[parent] = top, room - size
        tops.append(top)
    return tops[::-1]
