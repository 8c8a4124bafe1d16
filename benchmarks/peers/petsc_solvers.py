"""PETSc's solvers for sparse systems, as the options that select them."""

from dataclasses import dataclass
from typing import Any

from benchmarks.checks import RTOL


@dataclass(frozen=True)
class Solver:
    name: str
    options: dict[str, Any]
    # Whether it runs on more than one rank.
    parallel: bool = True

    @property
    def multigrid(self) -> bool:
        return self.options["pc_type"] in ("hypre", "gamg")


def _factored(kind: str, package: str) -> dict[str, Any]:
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}


# These stop on a recurrence for the residual, which drifts a little from the true one.
_STOP = {"ksp_rtol": 0.99 * RTOL, "ksp_max_it": 1000, "ksp_norm_type": "unpreconditioned"}
_CG = _STOP | {"ksp_type": "cg"}
_GMRES = _STOP | {"ksp_type": "gmres", "ksp_pc_side": "right"}
_HYPRE, _GAMG = {"pc_type": "hypre"}, {"pc_type": "gamg"}
# BoomerAMG's default coarsening suits two dimensions, and makes dense coarse grids in three.
_HYPRE_3D = _HYPRE | {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
}

LU = Solver("LU", _factored("lu", "petsc"), parallel=False)
# PETSc's own LU does not pivot. Zero pivots are shifted, and refinement wins the digits back.
_REFINED = _STOP | {"ksp_type": "richardson", "ksp_max_it": 10, "pc_factor_shift_type": "inblocks"}
SHIFTED_LU = Solver("shifted LU", LU.options | _REFINED, parallel=False)
MUMPS_LU = Solver("MUMPS LU", _factored("lu", "mumps"))
# This is L D L^T with pivoting, so it takes indefinite matrices too.
MUMPS_CHOLESKY = Solver("MUMPS Cholesky", _factored("cholesky", "mumps"))
# Restricted additive Schwarz, with three layers of overlap and exact local solves.
_ASM = {"pc_type": "asm", "pc_asm_overlap": 3, "ksp_gmres_restart": 300, "sub_ksp_type": "preonly"}
_EXACT = {"sub_pc_type": "lu", "sub_pc_factor_mat_solver_type": "mumps"}
ASM_GMRES = Solver("GMRES + ASM", _GMRES | _ASM | _EXACT)
HYPRE_CG = Solver("CG + hypre", _CG | _HYPRE)
HYPRE_3D_CG = Solver("CG + hypre", _CG | _HYPRE_3D)
HYPRE_GMRES = Solver("GMRES + hypre", _GMRES | _HYPRE)
GAMG_CG = Solver("CG + GAMG", _CG | _GAMG)
GAMG_GMRES = Solver("GMRES + GAMG", _GMRES | _GAMG)
