"""A forecast for steps with a sparse matrix, from a few products and no partition of its rows."""

from collections.abc import Iterator

from polylin_common.records import PlanOptions
from polylin_common.schemes.base import Layout, Shape
from polylin_common.schemes.replicated import ROW_WORK
from polylin_master.drivers.gmres import BASIS_BYTES, SHORTEST_CYCLE
from polylin_master.drivers.spectrum import Spectrum
from polylin_master.methods.base import Forecast
from polylin_master.methods.copies import plan_of_copies
from polylin_master.planning.planner import Workload
from polylin_master.problems import Problem

# The vectors that a Krylov method reads or writes at the master for each round.
VECTOR_PASSES = 20


def expected_steps(spectrum: Spectrum, size: int, if_hard: int) -> int:
    """Return a solve's likely steps, or `if_hard` if the condition number is too large to see."""
    steps = min(spectrum.expected_rounds(1), size + 1)
    visible = max(16, len(spectrum.values) ** 2 / 4)
    return max(steps, if_hard) if spectrum.values.real.min() * visible < spectrum.radius else steps


def sparse_forecast(problem: Problem, nonzeros: float, steps: int, by_cg: bool = True) -> Forecast:
    size, item = problem.rows, problem.dtype.itemsize
    nbytes = nonzeros * (item + 4)

    def layouts(options: PlanOptions, workers: int, stragglers: int) -> Iterator[Layout]:
        parts = max(1, workers // (stragglers + 1))
        plan = plan_of_copies(options, parts, stragglers, nbytes / parts)
        yield Layout(plan, parts, (nbytes + size * ROW_WORK) / parts, 2 * size * item // parts)

    workload = Workload(Shape(size, item), lambda depth: steps, 1, layouts)
    # GMRES reads its basis four times in each round. On average, that is half full.
    basis = 0 if by_cg else min(steps, max(SHORTEST_CYCLE, BASIS_BYTES // (size * item))) / 2
    work = (VECTOR_PASSES + 4 * basis) * size * item
    return Forecast(0.1 + 4e-8 * nbytes, workload, round_work=work)
