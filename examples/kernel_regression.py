"""Kernel ridge regression, with a matrix that this process never holds.

Anything with a `shape` and slices of rows will do as a matrix, and is read a panel at a time.
"""

import numpy as np
from scipy.spatial.distance import cdist

import polylin


def truth(points: np.ndarray) -> np.ndarray:
    return np.sin(6 * points[:, 0]) * points[:, 1]


def similarity(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(a, b, "sqeuclidean") / 0.1)


class RidgeKernel:
    def __init__(self, points: np.ndarray, ridge: float) -> None:
        self.points, self.ridge, self.shape = points, ridge, (len(points), len(points))

    def __getitem__(self, rows: slice) -> np.ndarray:
        block = similarity(self.points[rows], self.points)
        return block + self.ridge * np.eye(*block.shape, k=rows.start)


random = np.random.default_rng(0)
train, test = random.random((2500, 2)), random.random((500, 2))
observed = truth(train) + 0.1 * random.standard_normal(len(train))

with polylin.local(workers=4) as cluster:
    system = cluster.preprocess(polylin.Linear(RidgeKernel(train, 0.1), "low-rank"))
    result = system.solve(observed)

error = np.std(similarity(test, train) @ result.x - truth(test))
print(f"{result.iterations} steps of CG; with noise of 0.1, new points are off by {error:.3f}")
assert error < 0.03
