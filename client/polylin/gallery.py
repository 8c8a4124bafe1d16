"""Generated problems, shared by the docs, the tests and the benchmarks."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array


def poisson(side: int) -> Any:
    """The five-point Laplacian on a side x side grid: sparse, symmetric, positive definite."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line, format="csr"))


def contraction(size: int, symmetric: bool = False, seed: int = 0) -> Array:
    """A dense random A with a spectral radius of about 0.8, for `Iteration`."""
    a = np.random.default_rng(seed).standard_normal((size, size))
    if symmetric:
        return (a + a.T) * (0.4 / np.sqrt(2 * size))
    a *= 0.8 / np.sqrt(size)
    return a


def dense(size: int, seed: int = 0) -> Array:
    """A dense, well-conditioned M, for which Jacobi converges."""
    matrix = contraction(size, seed=seed)
    matrix *= 0.5
    np.fill_diagonal(matrix, 1.0)
    return matrix


def graph(nodes: int, edges: int, seed: int = 0) -> Any:
    """The adjacency matrix of a random directed graph in which a few nodes draw most edges."""
    random = np.random.default_rng(seed)
    sources = random.integers(nodes, size=edges, dtype=np.int32)
    targets = random.permutation(nodes).astype(np.int32)[
        (nodes * random.random(edges) ** 3).astype(int)
    ]
    adjacency = sparse.csr_array((np.ones(edges), (sources, targets)), (nodes, nodes))
    adjacency.data[:] = 1
    return adjacency
