"""Matrices assembled by scikit-fem, with their fixed unknowns removed."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace


def beam(cells: int) -> Any:
    """An elastic 4 x 1 x 1 beam, `cells` cubes thick and clamped at x = 0: positive definite."""
    basis = skfem.Basis(_beam_mesh(cells), skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    stiffness = linear_elasticity(*lame_parameters(1, 0.3)).assemble(basis)
    return _without(stiffness, basis.get_dofs(lambda x: x[0] == 0).all())


def beam_nodes(cells: int) -> Any:
    """The coordinates of the beam's free nodes, in the order of its unknowns."""
    points = _beam_mesh(cells).p.T
    return points[points[:, 0] > 0]


def _beam_mesh(cells: int) -> Any:
    across = np.linspace(0, 1, cells + 1)
    return skfem.MeshHex.init_tensor(np.linspace(0, 4, 4 * cells + 1), across, across)


def stokes(cells: int) -> Any:
    """Taylor-Hood flow in a closed square, `cells` wide: symmetric, with a zero pressure block."""
    side = np.linspace(0, 1, cells + 1)
    return _stokes(skfem.MeshTri.init_tensor(side, side), skfem.ElementTriP2, skfem.ElementTriP1)


def stokes_3d(cells: int) -> Any:
    """The same in a closed cube."""
    side = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTet.init_tensor(side, side, side)
    return _stokes(mesh, skfem.ElementTetP2, skfem.ElementTetP1)


def _stokes(mesh: Any, quadratic: Any, linear: Any) -> Any:
    velocity = skfem.Basis(mesh, skfem.ElementVector(quadratic()), intorder=3)
    pressure = velocity.with_element(linear())
    a, b = vector_laplace.assemble(velocity), divergence.assemble(velocity, pressure)
    # The walls fix the pressure only up to a constant, so its first unknown is pinned.
    fixed = np.append(velocity.get_dofs().all(), velocity.N)
    return _without(sp.block_array([[a, -b.T], [-b, None]]), fixed)


def _without(matrix: Any, fixed: Any) -> Any:
    free = np.setdiff1d(np.arange(matrix.shape[0]), fixed)
    return sp.csr_array(matrix)[free][:, free].sorted_indices()
