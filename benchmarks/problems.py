"""The problems of the `sparse` job, and the solvers of PETSc that apply to each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks.contender import Missing
from benchmarks.peers import petsc_solvers as petsc
from polylin import gallery


@dataclass(frozen=True)
class Problem:
    # A quick run keeps the name, so that one pattern selects the problem at either size.
    name: str
    build: Callable[[int], Any]
    size: int
    quick_size: int
    # The likely winner comes first, since its time bounds how long the others may try.
    petsc: tuple[petsc.Solver, ...]
    # For PARDISO and MUMPS: "definite", "symmetric" or "general".
    kind: str
    dimensions: int = 2
    # Whether its factors are small enough for `splu` to be run, and for any direct solver.
    factored: bool = True
    factors_fit: bool = True


def assembled(name: str, cells: int) -> Any:
    try:
        from benchmarks import finite_elements
    except ModuleNotFoundError:
        raise Missing("pip install scikit-fem") from None
    return getattr(finite_elements, name)(cells)


_PLANE = (petsc.LU, petsc.MUMPS_CHOLESKY, petsc.HYPRE_CG, petsc.GAMG_CG)
_FLOW = (petsc.LU, petsc.MUMPS_LU, petsc.HYPRE_GMRES, petsc.GAMG_GMRES)
_MUMPS = (petsc.MUMPS_CHOLESKY, petsc.MUMPS_LU)
_SOLID = (*_MUMPS, petsc.LU, petsc.HYPRE_3D_CG, petsc.GAMG_CG)
# Multigrid needs a diagonal without zeros.
_SADDLE = (*_MUMPS, petsc.SHIFTED_LU)
_CUBE = (petsc.GAMG_CG, petsc.HYPRE_3D_CG)
_CUBE_FLOW = (petsc.MUMPS_LU, petsc.HYPRE_GMRES, petsc.GAMG_GMRES)

_beam, _stokes = partial(assembled, "beam"), partial(assembled, "stokes")
_poisson_3d, _convection_3d, _helmholtz_3d = (
    partial(build, dimensions=3)
    for build in (gallery.poisson, gallery.convection, gallery.helmholtz)
)

# The PETSc in use is built for real numbers, so it has no solver for waves.
PROBLEMS = (
    Problem("Poisson 512 x 512", gallery.poisson, 512, 32, _PLANE, "definite"),
    Problem("Poisson 1000 x 1000", gallery.poisson, 1000, 48, _PLANE, "definite"),
    Problem("convection 400 x 400", gallery.convection, 400, 24, _FLOW, "general"),
    Problem("elasticity beam", _beam, 14, 3, _SOLID, "definite", 3),
    Problem("Stokes", _stokes, 96, 8, _SADDLE, "symmetric"),
    Problem("Helmholtz 300 x 300", gallery.helmholtz, 300, 12, (), "symmetric"),
    Problem("large beam", _beam, 22, 4, _MUMPS, "definite", 3, False),
    Problem("convection 40^3", _convection_3d, 40, 8, _CUBE_FLOW, "general", 3, False),
    Problem("Helmholtz 36^3", _helmholtz_3d, 36, 8, (), "symmetric", 3, False),
    Problem("Poisson 100^3", _poisson_3d, 100, 12, _CUBE, "definite", 3, False, False),
)
