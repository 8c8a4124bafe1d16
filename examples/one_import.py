"""A scikit-fem program that runs on PolyLin by changing one import: a cube cools through its walls.

Each Crank-Nicolson step solves (M + dt K / 2) u = (M - dt K / 2) u_old. The argument, if there is
one, is the number of cells along an edge.
"""

import sys

import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

from polylin.compat import splu  # was: from scipy.sparse.linalg import splu

STEPS, DT = 100, 2e-4


def assemble(cells):
    """Return the matrices on the left and the right of a step, and the first temperatures."""
    edge = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTet.init_tensor(edge, edge, edge), skfem.ElementTetP1())
    inside = basis.complement_dofs(basis.get_dofs())
    K, M = (form.assemble(basis)[inside][:, inside] for form in (laplace, mass))
    u = np.sin(np.pi * basis.doflocs[:, inside]).prod(axis=0)
    return (M + DT / 2 * K).tocsc(), M - DT / 2 * K, u


def cool(left, right, u, splu=splu):
    factors = splu(left)
    for _ in range(STEPS):
        u = factors.solve(right @ u)
    return u


if __name__ == "__main__":
    left, right, u = assemble(int(sys.argv[1]) if sys.argv[1:] else 16)
    decay, expected = cool(left, right, u).max() / u.max(), np.exp(-3 * np.pi**2 * STEPS * DT)
    print(
        f"{len(u):,} unknowns: the peak fell to {decay:.4f} of its start, expected {expected:.4f}"
    )
    assert abs(decay - expected) < 0.01
