"""Time to a true residual of 1e-8 on sparse systems, on a quiet cluster."""

from typing import Any

import scipy.sparse as sp
from scipy.sparse.linalg import cg, gmres, splu

from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, right_hand_side, solves
from benchmarks.cluster import Cluster, Ours
from benchmarks.contender import CannotFinish, InProcess
from benchmarks.peers.petsc import CORES, Petsc, Ranks
from benchmarks.results import Rows
from benchmarks.tables import PLAN, ROUNDS, SET_UP, STEPS_TAKEN, TIME, listing
from polylin import files, gallery

RESTART = 200
MOST_STEPS = 20_000


def run(bench: Bench) -> None:
    cluster, groups = Cluster(bench), [Ranks(bench, count) for count in sorted({1, CORES})]
    for name, definite in (("memplus", False), ("1138_bus", True)):
        if path := bench.data(f"systems/{name}.mtx"):
            m = sp.csr_array(files.read_matrix(path))
            _race(bench, name, m, m.sum(axis=1), definite, cluster, groups)
    side = bench.size(256, 32)
    m = sp.csr_array(gallery.poisson(side))
    _race(bench, f"Poisson {side} x {side}", m, right_hand_side(side**2), True, cluster, groups)


def _race(
    bench: Bench, case: str, m: Any, y: Array, definite: bool, cluster: Cluster, groups: list[Ranks]
) -> None:
    path = bench.scratch / f"{case}.npz"
    # PETSc's indices are 32-bit, and Debian's SciPy reads only the older matrix class.
    arrays = (m.data, m.indices.astype("i4"), m.indptr.astype("i4"))
    sp.save_npz(path, sp.csr_matrix(arrays, m.shape).sorted_indices(), compressed=False)
    method = "CG" if definite else "GMRES"
    field = [Ours("auto", cluster, m, y, None)]
    for name, options in _preconditioners(definite).items():
        family = f"PETSc {method} + {name}"
        field += [Petsc(ranks, path, y, family, options=options) for ranks in groups]
    field += [
        InProcess(f"SciPy {method} + Jacobi", lambda: _scipy_krylov(m, y, definite)),
        InProcess("SciPy SuperLU", lambda lu: lu.solve(y), lambda: splu(m.tocsc())),
    ]
    bench.race(case, field, solves(m, y))


def _preconditioners(definite: bool) -> dict[str, dict[str, Any]]:
    """Jacobi is like for like; the others are what a user of PETSc would reach for."""
    ksp = {"ksp_rtol": RTOL, "ksp_max_it": MOST_STEPS, "ksp_norm_type": "unpreconditioned"}
    if not definite:
        ksp |= {"ksp_type": "gmres", "ksp_gmres_restart": RESTART, "ksp_pc_side": "right"}
        # By default the basis loses its orthogonality on memplus, and GMRES breaks down.
        ksp |= {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        return {"Jacobi": ksp | {"pc_type": "jacobi"}, "ILU": ksp | {"pc_type": "bjacobi"}}
    ksp |= {"ksp_type": "cg"}
    return {"Jacobi": ksp | {"pc_type": "jacobi"}, "GAMG": ksp | {"pc_type": "gamg"}}


def _scipy_krylov(m: Any, y: Array, definite: bool) -> Array:
    jacobi = sp.diags_array(1 / m.diagonal())
    if definite:
        x, failed = cg(m, y, rtol=RTOL, maxiter=MOST_STEPS, M=jacobi)
    else:
        x, failed = gmres(m, y, rtol=RTOL, restart=RESTART, maxiter=MOST_STEPS // RESTART, M=jacobi)
    if failed:
        raise CannotFinish("not converged")
    return x


def tables(rows: Rows) -> str:
    best = Rows(r for r in rows if not r.family or r is rows.where(case=r.case).best(r.family))
    return listing(best, TIME, SET_UP, STEPS_TAKEN, ROUNDS, PLAN)
