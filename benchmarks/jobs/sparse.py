"""Time to a true residual of 1e-8 on sparse systems, beside `splu` and PETSc at its best."""

import contextlib
from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import splu

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.conditions import QUIET, STALLS
from benchmarks.contender import CannotFinish, Contender, InProcess, Missing
from benchmarks.peers.pardiso import PARDISO, Pardiso
from benchmarks.peers.petsc import save_matrix
from benchmarks.peers.petsc_trials import PETSC, TRIAL, Trials
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.results import Row, Rows, divide, geometric_mean
from benchmarks.tables import METHOD, PLAN, ROUNDS, SET_UP, fact, factor, sections, table, timing

SPLU = "SciPy splu"


def run(bench: Bench) -> None:
    if bench.wants(QUIET) or bench.wants(STALLS):
        for problem in PROBLEMS:
            if bench.wants_problem(problem.name):
                _race(bench, problem)


def _race(bench: Bench, problem: Problem) -> None:
    try:
        m = problem.build(bench.size(problem.size, problem.quick_size))
    except Missing as reason:
        bench.record(Row(problem.name, QUIET.name, POLYLIN, status="skipped", note=str(reason)))
        return
    y = right_hand_side(m.shape[0]).astype(m.dtype)
    check = solves(m, y)
    with contextlib.ExitStack() as stack:
        trials = stack.enter_context(contextlib.closing(Trials(bench, problem.name, check)))
        trials.run(problem.petsc, m, y)
        ours, local = [], list[Contender]()
        if bench.wants_contender(POLYLIN):
            # A new cluster, whose plan owes nothing to the stalls of the problem before.
            ours = [Ours(POLYLIN, stack.enter_context(Cluster(bench)), m, y, None)]
            ours[0].facts["unknowns"] = len(y)
        if problem.factored:
            columns = m.tocsc()
            local = [InProcess(SPLU, lambda lu: lu.solve(y), lambda: _factor(columns))]
            stack.callback(local[0].release)
        if problem.factors_fit and bench.wants_contender(PARDISO):
            save_matrix(path := bench.scratch / "pardiso.npz", m)
            local.append(pardiso := Pardiso(bench, path, problem.kind, y))
            stack.enter_context(pardiso.process)
        streaks.race(bench, problem.name, [*ours, *local, *trials.finalists(QUIET)], check)
        streaks.race(bench, problem.name, [*ours, *trials.finalists(STALLS)], check, STALLS)


def _factor(matrix: Any) -> Any:
    try:
        return splu(matrix)
    except (MemoryError, RuntimeError) as error:
        raise CannotFinish(type(error).__name__) from None


def tables(rows: Rows) -> str:
    cases = {case: rows.where(case=case) for case in rows.distinct("case")}
    return sections(_ratios(rows), _times(cases), _choices(cases))


def _quiet(rows: Rows) -> Rows:
    return rows.where(condition=QUIET.name)


def _stalls(rows: Rows) -> Rows:
    return rows.where(condition=STALLS.name)


def _slowdown(rows: Rows) -> float | None:
    return divide(_stalls(rows).time(POLYLIN), _quiet(rows).time(POLYLIN))


def _set_up(rows: Rows) -> float | None:
    return divide(*(rows.fact(name, "set_up_seconds") for name in (POLYLIN, SPLU)))


# For each ratio: how to draw it from the rows of one problem, and whether it needs PETSc.
_RATIOS: dict[str, tuple[Callable[[Rows], float | None], bool]] = {
    "splu / PolyLin, quiet": (lambda rows: _quiet(rows).ratio(SPLU, POLYLIN), False),
    "PolyLin / PETSc, quiet": (lambda rows: _quiet(rows).ratio(POLYLIN, PETSC), True),
    "PETSc / PolyLin, stalls": (lambda rows: _stalls(rows).ratio(PETSC, POLYLIN), True),
    "PolyLin, stalls / quiet": (_slowdown, False),
    "Preprocess / splu's factorization": (_set_up, False),
}


def _ratios(rows: Rows) -> str:
    def line(problem: Problem) -> list[str]:
        own = rows.where(case=problem.name)
        return [problem.name, *(factor(ratio(own)) for ratio, _ in _RATIOS.values())]

    ran = [problem for problem in PROBLEMS if rows.where(case=problem.name)]
    averaged = [problem for problem in ran if problem.factored]
    lines = [line(problem) for problem in averaged]
    if len(averaged) > 1:
        means = [
            geometric_mean(
                [ratio(rows.where(case=p.name)) for p in averaged if p.petsc or not peer]
            )
            for ratio, peer in _RATIOS.values()
        ]
        lines.append(["**geometric mean of the above**", *map(factor, means)])
    lines += [line(problem) for problem in ran if not problem.factored]
    return table(["problem", *_RATIOS], lines)


def _times(cases: dict[str, Rows]) -> str:
    lines = []
    for case, rows in cases.items():
        for name in (POLYLIN, SPLU, PARDISO, PETSC):
            quiet, stalls = _quiet(rows).best(name), _stalls(rows).best(name)
            # If no candidate passed its trial, the trial tells why.
            quiet = quiet or (None if stalls else rows.where(condition=TRIAL).best(name))
            if row := quiet or stalls:
                lines.append([case, name, timing(quiet), timing(stalls), SET_UP[1](row)])
                case = ""
    return table(["problem", "contender", "quiet, mean ms", "stalls, mean ms", "set-up"], lines)


def _choices(cases: dict[str, Rows]) -> str:
    def winner(rows: Rows) -> str:
        row = rows.best(PETSC)
        return row.contender.removeprefix(f"{PETSC} ") if row and row.time else ""

    columns = (fact("N", "unknowns", "{:,}".format), METHOD, PLAN, ROUNDS)
    lines = []
    for case, rows in cases.items():
        ours = _quiet(rows).best(POLYLIN) or rows.best(POLYLIN)
        cells = [cell(ours) if ours else "" for _, cell in columns]
        lines.append([case, *cells, winner(_quiet(rows)), winner(_stalls(rows))])
    titles = [title for title, _ in columns]
    return table(["problem", *titles, "PETSc's best, quiet", "PETSc's best, stalls"], lines)
