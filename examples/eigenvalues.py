"""Shift-invert: the eigenvalues of a grid's Laplacian that lie nearest to a given value.

ARPACK asks for one solve with M - sigma I at each of its steps, so that is factored once.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

import polylin

side, sigma = 80, 0.1
M = polylin.gallery.poisson(side)

with polylin.local(workers=4) as cluster:
    shifted = cluster.preprocess(M - sigma * sparse.eye_array(side**2))
    inverse = shifted.as_linear_operator(rtol=1e-10)
    found = np.sort(eigsh(M, 5, sigma=sigma, OPinv=inverse, return_eigenvectors=False))

print("nearest to", sigma, "are", found.round(6))
line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
exact = np.add.outer(line, line).ravel()
assert all(abs(exact - value).min() < 1e-9 for value in found)
assert abs(found - sigma).max() <= np.sort(abs(exact - sigma))[7]
