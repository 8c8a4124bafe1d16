"""How much of the master's memory a solve needs. A test holds these counts against real peaks."""

from polylin_common.records import SolveOptions
from polylin_common.schemes.base import Layout
from polylin_master.problems import Problem

# Copies of y and of x, for an exact number of steps and for a solve to a tolerance.
PLAIN_COPIES, JUDGED_COPIES = (3, 4), (7, 10)


def working_bytes(problem: Problem, layout: Layout, options: SolveOptions, columns: int) -> int:
    """Return it without a Krylov basis. `columns` are of the system's own dtype."""
    of_y, of_x = JUDGED_COPIES if options.iterations is None else PLAIN_COPIES
    vectors = (of_y * problem.rows + of_x * problem.columns) * problem.dtype.itemsize
    # Every worker may reply, and decoding copies those that it uses. Parts are cut out to be sent.
    exchanged = layout.traffic if problem.sparse or not layout.reply else layout.reply
    return columns * (vectors + layout.plan.workers * exchanged + layout.fewest * layout.reply)
