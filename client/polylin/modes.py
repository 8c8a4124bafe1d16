"""Vectors that a matrix nearly annuls, for `Linear(M, near_null_space=...)`."""

from itertools import combinations
from typing import Any

import numpy as np

from polylin.inputs import numbers
from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput


def rigid_body_modes(coordinates: Any) -> Array:
    """Return the translations and rotations of an elastic body, one in each column.

    `coordinates` has a row for each node, with 2 or 3 columns. The result has a row for each
    unknown, node by node: x and y of the first node, then of the second, and so on. If fixed
    unknowns were removed from the matrix, remove the same rows here.

    >>> rigid_body_modes([[0, 0], [2, 0]]).tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, -1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 1.0]]
    """
    points = numbers("coordinates", coordinates)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        advice = "; transpose them" if points.ndim == 2 and len(points) in (2, 3) else ""
        raise InvalidInput(
            f"coordinates need a row for each node and 2 or 3 columns, not {points.shape}{advice}"
        )
    if points.dtype.kind == "c" or not np.isfinite(points).all():
        raise InvalidInput("coordinates must be real and finite")
    # About the centre and in units of the body, rotations are as large as translations.
    points = points - points.mean(axis=0, dtype=float)
    points /= np.abs(points).max() or 1.0
    count, dimensions = points.shape
    planes = list(combinations(range(dimensions), 2))
    modes = np.zeros((count, dimensions, dimensions + len(planes)))
    modes[:, :, :dimensions] = np.eye(dimensions)
    for column, (first, second) in enumerate(planes, dimensions):
        modes[:, first, column] -= points[:, second]
        modes[:, second, column] += points[:, first]
    return modes.reshape(count * dimensions, -1)
