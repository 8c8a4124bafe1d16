"""`schwarz`: on a small master, beside plain steps with distant workers, and beside PETSc's ASM."""

from collections.abc import Callable
from typing import Any

from scipy import sparse

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import Array, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.conditions import DISTANT, QUIET, ROUND_TRIP, STALLS
from benchmarks.contender import Missing
from benchmarks.peers import petsc_solvers
from benchmarks.peers.petsc import CORES, Petsc, Ranks, save_matrix
from benchmarks.problems import assembled
from benchmarks.results import Row, Rows, Target, divide
from benchmarks.tables import METHOD, PLAN, ROUNDS, SET_UP, fact, sections, table, timing
from polylin import Linear, gallery

SCHWARZ, ASM = "schwarz", "PETSc ASM"
WAVES, SHIFTED, STALLED = "waves 44^3", "Poisson 50^3 less 0.1 I", "convection 40^3"
# For each problem with distant workers: its matrix, its two sizes, and the method with plain steps.
FAR_AWAY = {
    "elasticity beam": ("beam", 14, 3, "jacobi"),
    "Stokes 3-D": ("stokes_3d", 12, 3, "gradient"),
}


def _shifted(side: int) -> Any:
    return sparse.csr_array(gallery.poisson(side, 3) - 0.1 * sparse.eye_array(side**3))


def run(bench: Bench) -> None:
    indefinite: dict[str, Callable[[], Any]] = {
        WAVES: lambda: gallery.helmholtz(bench.size(44, 8), 3),
        SHIFTED: lambda: _shifted(bench.size(50, 8)),
    }
    for case, build in indefinite.items():
        if bench.wants_problem(case) and bench.wants(QUIET):
            m, y = _with_y(build())
            with Cluster(bench, flags=("--memory", "200MB")) as cluster:
                ours = Ours(POLYLIN, cluster, m, y, None, max_shard_bytes=280_000_000)
                streaks.race(bench, case, [ours], solves(m, y))
    for case in FAR_AWAY:
        if bench.wants_problem(case) and bench.wants(DISTANT):
            _far_away(bench, case)
    if bench.wants_problem(STALLED):
        _stalled(bench)


def _with_y(m: Any) -> tuple[Any, Array]:
    return m, right_hand_side(m.shape[0]).astype(m.dtype)


def _far_away(bench: Bench, case: str) -> None:
    name, size, quick_size, plain = FAR_AWAY[case]
    try:
        m, y = _with_y(assembled(name, bench.size(size, quick_size)))
    except Missing as reason:
        return bench.record(Row(case, DISTANT.name, SCHWARZ, status="skipped", note=str(reason)))
    with Cluster(bench, round_trip=ROUND_TRIP) as cluster:
        field = [Ours(method, cluster, Linear(m, method), y, None) for method in (SCHWARZ, plain)]
        if plain == "jacobi":
            field.append(Ours(f"{plain}, depth 1", cluster, Linear(m, plain), y, None, depth=1))
        streaks.race(bench, case, field, solves(m, y), DISTANT)


def _stalled(bench: Bench) -> None:
    m, y = _with_y(gallery.convection(bench.size(40, 8), 3))
    save_matrix(path := bench.scratch / "matrix.npz", m)
    with Cluster(bench) as cluster, Ranks(bench, CORES) as ranks:
        ours = Ours(SCHWARZ, cluster, Linear(m, SCHWARZ), y, None)
        peer = Petsc(ranks, path, y, ASM, options=petsc_solvers.ASM_GMRES.options)
        for condition in (QUIET, STALLS):
            streaks.race(bench, STALLED, [ours, peer], solves(m, y), condition)


def tables(rows: Rows) -> str:
    columns = (METHOD, ROUNDS, fact("steps", "iterations"), SET_UP, PLAN)
    lines = [
        [row.case, row.condition, row.contender, timing(row), *(cell(row) for _, cell in columns)]
        for row in rows
    ]
    titles = ["case", "condition", "contender", "mean ms", *(title for title, _ in columns)]
    return sections(table(titles, lines))


def targets(rows: Rows) -> list[Target]:
    found = [
        Target(case, "rounds", rows.where(case=case).fact(POLYLIN, "rounds"), "at most", 250, "")
        for case in (WAVES, SHIFTED)
    ]
    for case, (*_, plain) in FAR_AWAY.items():
        race, title = rows.where(case=case), f"{case}, distant"
        rounds = divide(race.fact(plain, "rounds"), race.fact(SCHWARZ, "rounds"))
        found.append(Target(title, f"rounds, {plain} / {SCHWARZ}", rounds, "at least", 5))
        found.append(
            Target(title, f"{plain} / {SCHWARZ}", race.ratio(plain, SCHWARZ), "at least", 3)
        )
    times = (rows.where(case=STALLED, condition=c.name).time(SCHWARZ) for c in (STALLS, QUIET))
    return [*found, Target(SCHWARZ, "stalls / quiet", divide(*times), "at most", 1.35)]
