"""Conjugate gradients, for a Hermitian positive definite operator."""

import numpy as np

from polylin_common.arrays import Array
from polylin_master.drivers.recurrence import Goal, Recurrence


def cg(r: Array, goal: Goal) -> Recurrence:
    def size() -> float:
        return float(np.linalg.norm(r if goal.metric is None else goal.metric * r))

    u, direction = np.zeros_like(r), goal.precondition(r).copy()
    rho, start = np.vdot(r, direction).real, size()
    remaining, best, best_step, step = 1.0, 1.0, 0, 0
    # The residual is not monotone, and may rest for long on an ill-conditioned matrix.
    patience = min(10 * len(r), 2000)
    while (product := (yield direction, remaining)) is not None:
        curvature = np.vdot(direction, product).real
        if not curvature > 1e-15 * np.vdot(direction, direction).real:
            return u, remaining, False
        alpha = rho / curvature
        u += alpha * direction
        r -= alpha * product
        remaining, step = size() / start, step + 1
        if remaining <= goal.reduction:
            break
        if remaining < best:
            best, best_step = remaining, step
        elif step > 2 * best_step + patience or not remaining < 1e8 * best:
            return u, remaining, False
        z = goal.precondition(r)
        rho, previous = np.vdot(r, z).real, rho
        direction *= rho / previous
        direction += z
    return u, remaining, True
