"""A solve with next to no arithmetic, beside raw gRPC messages that carry the same bytes."""

import scipy.sparse as sp

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.conditions import QUIET
from benchmarks.peers.grpc_relay import RAW, RawMessages
from benchmarks.results import Rows
from benchmarks.tables import METHOD, PLAN, ROUNDS, factor, table, timing


def run(bench: Bench) -> None:
    sizes = bench.size((100, 262_144, 1_000_000), (100, 4_096, 16_384))
    cases = {case: size for size in sizes if bench.wants_problem(case := f"N = {size:,}")}
    if not (cases and bench.wants(QUIET)):
        return
    cluster = Cluster(bench)
    for case, size in cases.items():
        m, y = 2 * sp.eye_array(size, format="csr"), right_hand_side(size)
        field = [Ours(POLYLIN, cluster, m, y, None), RawMessages(bench, y)]
        streaks.race(bench, case, field, solves(m, y))


def tables(rows: Rows) -> str:
    columns, lines = (ROUNDS, METHOD, PLAN), []
    for case in rows.distinct("case"):
        race = rows.where(case=case)
        ours = race.best(POLYLIN)
        times = [timing(ours), timing(race.best(RAW)), factor(race.ratio(POLYLIN, RAW))]
        lines.append([case, *times, *(cell(ours) if ours else "" for _, cell in columns)])
    titles = [f"{POLYLIN}, mean ms", f"{RAW}, mean ms", f"{POLYLIN} / {RAW}"]
    return table(["case", *titles, *(title for title, _ in columns)], lines)
