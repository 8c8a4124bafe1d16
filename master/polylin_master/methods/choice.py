"""Which method `auto` means."""

import contextlib

from polylin_common.errors import InvalidInput
from polylin_master.methods import METHODS, Method, inverse
from polylin_master.methods.gradient import Gradient
from polylin_master.methods.inverse import Inverse
from polylin_master.methods.jacobi import Jacobi
from polylin_master.problems import Problem
from polylin_master.problems.base import dense_bytes, require_square
from polylin_master.problems.linear import RECTANGULAR

# Unasked, a sparse matrix is inverted only if the dense inverse is no larger than this.
AUTO_INVERSE_BYTES = 512 << 20
# A spectrum this wide, in whatever units, means a diagonal entry that is as good as zero.
JACOBI_RADIUS = 1e3


def for_steps(problem: Problem, memory: int, room: float) -> Method:
    """The method that the problem names. Left open, it is Jacobi wherever that can work."""
    if named := METHODS[problem.options.kind].get(problem.options.method):
        return named.build(problem, memory)
    require_square(problem.matrix, RECTANGULAR)
    limit = min(memory // inverse.COPIES, room // 2)
    if problem.sparse:
        limit = min(limit, AUTO_INVERSE_BYTES)
    invertible, jacobi = dense_bytes(problem.matrix) <= limit, None
    # Jacobi is refused for a zero diagonal, and the inverse for a singular matrix.
    with contextlib.suppress(InvalidInput):
        jacobi = Jacobi.build(problem, memory)
        if jacobi.spectrum.radius <= JACOBI_RADIUS:
            return jacobi
    with contextlib.suppress(InvalidInput):
        if invertible and (inverted := Inverse.build(problem, memory)).refines():
            return inverted
    return jacobi or Gradient.build(problem, memory)
