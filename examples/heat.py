"""Time stepping with scikit-fem: a hot spot cools on a plate whose edge is held at zero.

Each backward Euler step solves (M + dt K) u = M u_old. The matrix is factored once for each
length of step, and `update` reuses the ordering when that changes.
"""

import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import polylin

basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP1())
inside = basis.complement_dofs(basis.get_dofs())
K, M = (form.assemble(basis)[inside][:, inside] for form in (laplace, mass))
x, y = basis.doflocs[:, inside]
u, decay = np.sin(np.pi * x) * np.sin(np.pi * y), 1.0

with polylin.local(workers=4) as cluster, cluster.preprocess(M + 1e-3 * K) as system:
    for dt in (1e-3, 4e-3):
        if dt != 1e-3:
            system.update(M + dt * K)
        for _ in range(10):
            u = system.solve(M @ u).x
            # The same step for the exact eigenvalue of this shape.
            decay /= 1 + dt * 2 * np.pi**2
        print(f"after ten steps of {dt}: peak {u.max():.4f}, expected {decay:.4f}")

assert abs(u.max() - decay) < 1e-3
