"""The paper's Lemma 1 in its norm form: how many plain steps surely reach a given error.

If |A| < 1 in some norm, the error after n steps is at most |A|^n |x1 - x0| / (1 - |A|).
"""

import math

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from polylin_common.arrays import Array
from polylin_common.errors import InvalidInput
from polylin_common.operators import Operator
from polylin_common.records import Prediction
from polylin_common.work import draw
from polylin_master.methods import Method
from polylin_master.numerics.measures import column_norms

LANCZOS_VECTORS = 48


def predict_iterations(
    method: Method, y: Array, x0: Array | None, error: float, norms: dict[str, float] | None = None
) -> Prediction:
    """`norms` keeps those of A from one call to the next."""
    if not 0 < error < math.inf:
        raise InvalidInput(f"the error bound must be positive, not {error}")
    if not (plain := method.plain_steps):
        raise InvalidInput(f"the {method.name} method has no plain steps to predict")
    z = plain.start(y, x0)
    first_step = plain.a.dot(z) + plain.source(y) - z
    # Each bounds the 2-norm of the error once the first step's size is multiplied by it.
    sizes = {
        "1": np.abs(first_step).sum(axis=0).max(),
        "2": column_norms(first_step).max(),
        "inf": np.abs(first_step).max() * math.sqrt(len(z)),
    }
    norms = {} if norms is None else norms
    norms |= norms or _norms(plain.a)
    predictions = []
    for name, norm in list(norms.items()):
        if norm < 1 - 1e-12:
            ratio = plain.error_gain * sizes[name] / (1 - norm) / error
            steps = math.log(ratio) / -math.log(max(norm, 1e-300)) if ratio > 1 else 0
            predictions.append(Prediction(math.ceil(min(steps, 1e18)), name, norm))
    if not predictions:
        found = ", ".join(f"{name}-norm {norm:.4g}" for name, norm in norms.items())
        raise InvalidInput(f"the bound needs a norm of the iteration matrix below 1, but: {found}")
    return min(predictions, key=lambda prediction: prediction.iterations)


def _norms(a: Operator) -> dict[str, float]:
    column_sums, largest_row = np.zeros(a.shape[1]), 0.0
    for panel in [a.matrix] if a.sparse else a.row_panels():
        sizes = abs(panel)
        column_sums += sizes.sum(axis=0)
        largest_row = max(largest_row, float(sizes.sum(axis=1).max()))
    largest_column = float(column_sums.max())
    ceiling = math.sqrt(largest_row * largest_column)
    return {"1": largest_column, "2": _two_norm(a, ceiling), "inf": largest_row}


def _two_norm(a: Operator, ceiling: float) -> float:
    size = a.shape[0]
    if size <= 200 or not ceiling:
        return float(np.linalg.norm(np.vstack(list(a.row_panels())), 2)) if ceiling else 0.0

    def gram(v: Array) -> Array:
        return a.transposed_dot(a.dot(v.reshape(-1, 1)).conj()).conj()

    draw(LANCZOS_VECTORS * size * a.dtype.itemsize, "finding the 2-norm")
    operator = LinearOperator(a.shape, gram, dtype=a.dtype)
    start = np.random.default_rng(2).standard_normal(size)
    tolerance = 1e-8
    try:
        (top,) = eigsh(operator, 1, v0=start, tol=tolerance, maxiter=100, return_eigenvectors=False)
    except ArpackNoConvergence:
        return ceiling
    return min(ceiling, math.sqrt(abs(top) * (1 + tolerance)))
