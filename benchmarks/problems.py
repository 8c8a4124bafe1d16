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
    # Whether its factors are small enough for `splu` to be run.
    factored: bool = True


def _assembled(name: str, cells: int) -> Any:
    try:
        from benchmarks import finite_elements
    except ModuleNotFoundError:
        raise Missing("pip install scikit-fem") from None
    return getattr(finite_elements, name)(cells)


_PLANE = (petsc.LU, petsc.CHOLMOD, petsc.MUMPS_CHOLESKY, petsc.HYPRE_CG, petsc.GAMG_CG)
_FLOW = (petsc.LU, petsc.MUMPS_LU, petsc.HYPRE_GMRES, petsc.GAMG_GMRES)
_SOLID = (
    *(petsc.CHOLMOD, petsc.MUMPS_CHOLESKY, petsc.MUMPS_LU, petsc.LU),
    *(petsc.HYPRE_3D_CG, petsc.GAMG_CG),
)
# CHOLMOD needs a definite matrix, and multigrid a diagonal without zeros.
_SADDLE = (petsc.MUMPS_CHOLESKY, petsc.MUMPS_LU, petsc.SHIFTED_LU)
_CUBE = (petsc.GAMG_CG, petsc.HYPRE_3D_CG)

PROBLEMS = (
    Problem("Poisson 512 x 512", gallery.poisson, 512, 32, _PLANE),
    Problem("Poisson 1000 x 1000", gallery.poisson, 1000, 48, _PLANE),
    Problem("convection 400 x 400", gallery.convection, 400, 24, _FLOW),
    Problem("elasticity beam", partial(_assembled, "beam"), 14, 3, _SOLID),
    Problem("Stokes", partial(_assembled, "stokes"), 96, 8, _SADDLE),
    # The PETSc in use is built for real numbers.
    Problem("Helmholtz 300 x 300", gallery.helmholtz, 300, 12, ()),
    Problem("Poisson 100^3", partial(gallery.poisson, dimensions=3), 100, 12, _CUBE, False),
)
