"""The coded inverse against LAPACK's LU, and how many solves repay its Preprocess."""

import math

import numpy as np
from scipy.linalg import lu_factor, lu_solve

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.cluster import Cluster, Ours
from benchmarks.contender import InProcess
from benchmarks.jobs.dense import SIZE
from benchmarks.results import Row, Rows
from benchmarks.tables import ROUNDS, SET_UP, TIME, listing
from polylin import gallery


def run(bench: Bench) -> None:
    m = gallery.dense(bench.size(SIZE, 480))
    y = right_hand_side(len(m))
    field = [
        Ours("inverse", Cluster(bench), polylin.Linear(m, method="inverse"), y, None),
        InProcess(
            "LAPACK, factored once",
            lambda lu: lu_solve(lu, y, check_finite=False),
            lambda: lu_factor(m, check_finite=False),
        ),
        InProcess("LAPACK, factored each time", lambda: np.linalg.solve(m, y)),
    ]
    bench.race(f"N = {len(m):,}", field, solves(m, y))


def solves_to_repay(ours: Row | None, peer: Row) -> str:
    if ours is None or ours is peer or not (ours.median and peer.median):
        return ""
    if ours.median >= peer.median:
        return "never"
    extra = ours.facts["set_up_seconds"] - peer.facts["set_up_seconds"]
    return f"{max(math.ceil(extra / (peer.median - ours.median)), 1):,}"


def tables(rows: Rows) -> str:
    repaid = (
        "solves that repay Preprocess",
        lambda row: solves_to_repay(rows.best("inverse"), row),
    )
    return listing(rows, TIME, SET_UP, ROUNDS, repaid)
