"""How much of the master's memory a solve needs. A test holds these counts against real peaks."""

from polylin_common.records import SolveOptions
from polylin_master.drivers.gmres import SHORTEST_CYCLE
from polylin_master.methods.steps import StepMethod
from polylin_master.systems.deployment import Deployment

# Copies of y and of x, for an exact number of steps and for a solve to a tolerance.
PLAIN_COPIES, JUDGED_COPIES = (3, 4), (7, 10)


def working_bytes(deployment: Deployment, options: SolveOptions, columns: int) -> int:
    """Without a Krylov basis. `columns` are of the system's own dtype."""
    problem, layout = deployment.method.problem, deployment.layout
    of_y, of_x = JUDGED_COPIES if options.iterations is None else PLAIN_COPIES
    vectors = (of_y * problem.rows + of_x * problem.columns) * problem.dtype.itemsize
    # Every worker may reply, and decoding copies those that it uses. Parts are cut out to be sent.
    exchanged = layout.traffic if problem.sparse or not layout.reply else layout.reply
    return columns * (vectors + layout.plan.workers * exchanged + layout.fewest * layout.reply)


def basis_bytes(deployment: Deployment, options: SolveOptions) -> int:
    """The least with which GMRES gets anywhere, if it is sure to run."""
    method = deployment.method
    if options.iterations is not None or options.driver != "krylov":
        return 0
    if not isinstance(method, StepMethod) or method.spectrum.definite:
        return 0
    return (SHORTEST_CYCLE + 1) * method.problem.columns * method.problem.dtype.itemsize
