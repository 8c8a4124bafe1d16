"""Programs written for SciPy, run as they are and with the import from `polylin.compat`."""

import runpy
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.bench import Bench
from benchmarks.checks import Array, equals, right_hand_side
from benchmarks.conditions import QUIET
from benchmarks.contender import InProcess
from benchmarks.jobs.small import NETWORKS, network
from benchmarks.processes import ROOT
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import TIME, listing
from polylin import compat
from polylin.compat.kept import kept_systems

OURS, SCIPY, TUNED = "polylin.compat", "SciPy", "SciPy, in its symmetric mode"
COOLING = "scikit-fem, 100 steps"
NEWTON_STEPS = 20
# The best setting that `splu` has for a symmetric matrix.
SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


def newton(matrix: Any, y: Array, spsolve: Callable[..., Array]) -> Array:
    """Return the x after so many steps for M x + x^3 = y. Each has a Jacobian of its own."""
    x = np.zeros_like(y)
    for step in range(NEWTON_STEPS):
        # The load grows, so that no two Jacobians are the same.
        residual = y * (step + 1) / NEWTON_STEPS - matrix @ x - x**3
        x = x + spsolve(matrix + sparse.diags_array(3 * x**2), residual)
    return x


def run(bench: Bench) -> None:
    bench.callback(kept_systems().close)
    if bench.wants_problem(COOLING):
        _cooling(bench)
    size = bench.size(3000, 300)
    for case, reach in NETWORKS.items():
        loop = partial(newton, network(size, reach), right_hand_side(size))
        field = [
            InProcess(name, partial(loop, module.spsolve))
            for name, module in ((OURS, compat), (SCIPY, linalg))
        ]
        bench.race(f"Newton, {case}", field, equals(loop(linalg.spsolve)))


def _cooling(bench: Bench) -> None:
    """Each runs once, since SciPy takes minutes. Ours includes starting its cluster."""
    example = runpy.run_path(str(ROOT / "examples/one_import.py"))
    problem, first = example["assemble"](bench.size(48, 8)), None
    field = {OURS: compat.splu, TUNED: partial(linalg.splu, **SYMMETRIC), SCIPY: linalg.splu}
    for name in filter(bench.wants_contender, field):
        start = time.perf_counter()
        u = example["cool"](*problem, field[name])
        seconds = round(time.perf_counter() - start, 6)
        first = u if first is None else first
        facts = {"error": equals(first)(u), "unknowns": len(u)}
        bench.record(Row(COOLING, QUIET.name, name, seconds=[seconds], facts=facts))


def tables(rows: Rows) -> str:
    return listing(rows, TIME)


def targets(rows: Rows) -> list[Target]:
    most = {COOLING: 1} | {f"Newton, {case}": 6 for case in NETWORKS}
    return [
        Target(
            "compat",
            f"{case} / {SCIPY}",
            rows.where(case=case).ratio(OURS, SCIPY),
            "at most",
            bound,
        )
        for case, bound in most.items()
    ]
