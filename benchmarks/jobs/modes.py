"""Multigrid on the elastic beam, given its rigid-body modes, beside PyAMG."""

from scipy import sparse

from benchmarks import streaks
from benchmarks.bench import Bench
from benchmarks.checks import RTOL, Array, right_hand_side, solves
from benchmarks.cluster import POLYLIN, Cluster, Ours
from benchmarks.conditions import QUIET
from benchmarks.contender import Contender, Missing, installed
from benchmarks.results import Row, Rows, Target, divide
from benchmarks.tables import MEAN, SET_UP, fact, listing
from polylin import Linear, rigid_body_modes

CASE, PYAMG = "elasticity beam", "PyAMG"


class PyAmg(Contender):
    """CG with smoothed aggregation on whole nodes, and otherwise PyAMG's defaults."""

    def __init__(self, problem: Linear, y: Array) -> None:
        super().__init__(PYAMG)
        self._problem, self._y = problem, y

    def set_up(self) -> None:
        matrix, modes = (
            sparse.bsr_matrix(self._problem.M, blocksize=(3, 3)),
            self._problem.near_null_space,
        )
        self._solver = installed("pyamg").smoothed_aggregation_solver(matrix, modes)

    def solve(self, limit: float) -> Array:
        residuals: list[float] = []
        x = self._solver.solve(self._y, tol=0.99 * RTOL, accel="cg", residuals=residuals)
        self.facts["iterations"] = len(residuals) - 1
        return x


def run(bench: Bench) -> None:
    try:
        installed("skfem")
    except Missing:
        bench.record(
            Row(CASE, QUIET.name, POLYLIN, status="skipped", note="pip install scikit-fem")
        )
        return
    from benchmarks.finite_elements import beam, beam_nodes

    cells = bench.size(14, 3)
    problem = Linear(beam(cells), "multigrid", rigid_body_modes(beam_nodes(cells)))
    y = right_hand_side(problem.M.shape[0])
    with Cluster(bench, workers=4) as cluster:
        field = [Ours(POLYLIN, cluster, problem, y, None), PyAmg(problem, y)]
        streaks.race(bench, CASE, field, solves(problem.M, y))


def tables(rows: Rows) -> str:
    return listing(rows, MEAN, fact("steps", "iterations"), SET_UP)


def targets(rows: Rows) -> list[Target]:
    steps = divide(rows.fact(POLYLIN, "iterations"), rows.fact(PYAMG, "iterations"))
    return [Target("modes", "steps / PyAMG's", steps, "at most", 1.5)]
