"""Generated problems, shared by the docs, the tests and the benchmarks."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import panels


def poisson(side: int, dimensions: int = 2) -> Any:
    """The Laplacian on a grid of `side` points each way: sparse, symmetric, positive definite.

    It has the five-point stencil in two dimensions, and the seven-point stencil in three.
    """
    return _grid(side, dimensions, lambda axis: (-1.0, 2.0, -1.0))


def convection(side: int, dimensions: int = 2) -> Any:
    """Upwinded convection and diffusion on such a grid: sparse, and not symmetric."""
    return _grid(side, dimensions, lambda axis: (-1 - 1 / (1 + axis), 2 + 1 / (1 + axis), -1.0))


def helmholtz(side: int, dimensions: int = 2) -> Any:
    """Damped waves about 16 points long on such a grid: sparse, complex, indefinite."""
    shift = 0.16 * (1 + 0.05j) * sparse.eye_array(side**dimensions)
    return sparse.csr_array(poisson(side, dimensions) - shift)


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


class Kernel:
    """A Gaussian kernel matrix plus `ridge` I, whose rows are computed when they are sliced."""

    def __init__(self, points: Array, length: float, ridge: float) -> None:
        self.points, self.length, self.ridge = points, length, ridge
        self.shape = (len(points), len(points))

    def __getitem__(self, rows: slice) -> Array:
        from scipy.spatial.distance import cdist

        block = cdist(self.points[rows], self.points, "sqeuclidean")
        block *= -0.5 / self.length**2
        np.exp(block, out=block)
        block[np.arange(len(block)), np.arange(len(self.points))[rows]] += self.ridge
        return block

    def __matmul__(self, x: Array) -> Array:
        size = len(self.points)
        return np.concatenate([self[rows] @ x for rows in panels(size, 8 * size, 16 << 20)])


def kernel(size: int, length: float = 0.1, ridge: float = 1e-3, seed: int = 0) -> Kernel:
    """That for random points of the unit square: positive definite, and ill-conditioned."""
    return Kernel(np.random.default_rng(seed).random((size, 2)), length, ridge)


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


def _grid(side: int, dimensions: int, stencil: Callable[[int], tuple[float, float, float]]) -> Any:
    """The sum of one three-point stencil along each axis."""
    if dimensions < 1:
        raise InvalidInput(f"a grid needs at least one dimension, not {dimensions}")
    stencils = map(stencil, range(dimensions))
    lines = [sparse.diags_array(each, offsets=[-1, 0, 1], shape=(side, side)) for each in stencils]
    return sparse.csr_array(reduce(partial(sparse.kronsum, format="csr"), lines))
