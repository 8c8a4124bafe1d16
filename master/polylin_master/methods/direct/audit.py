"""Finding which worker's reply spoilt a solve in parts.

A wrong x_i shows in the residual of the part's own rows. If x_i is right, then M_gi x_i must equal
the first reply less the part's piece times x_g. Both tests allow far more than the rounding of
stable factors, since refinement mends a small error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.arrays import Array
from polylin_master.numerics.measures import absolute_product
from polylin_master.rounds.round import Reply

# Workers keep factors only if their backward error is at least a hundred times below this.
TOLERANCE = 1e-9
INTERFACE_TOLERANCE = 1e-11
# Beyond this range, an honest worker may overflow or underflow.
LARGE = 1e200


@dataclass(frozen=True)
class Evidence:
    """One part's share of a solve, in equilibrated units and in the order of elimination."""

    block: Any
    transposed: bool
    y: Array
    x: Array
    interface: Array
    # The largest factor between x and the units in which it was sent.
    unit: float
    piece: Reply | None
    first: Reply | None
    second: Reply


@dataclass(frozen=True)
class Sensitivity:
    """The sizes of M_gi M_ii^-1 and M_ii^-1 M_ig, which magnify an interior's rounding errors."""

    outward: float = 0.0
    inward: float = 0.0

    @classmethod
    def of(cls, probe: Evidence) -> "Sensitivity":
        """From Gaussian columns: a y with no interface, and an interface with no y."""
        assert probe.first
        return cls(*np.nan_to_num([_peaks(probe.first.values)[0], _peaks(probe.x)[1]], posinf=0))


def wrong_replies(
    evidence: list[Evidence], sensitivities: list[Sensitivity], probing: bool
) -> list[Reply]:
    """Return the wrong replies of all parts. With `probing`, the second column tries the piece."""
    pairs = zip(evidence, sensitivities, strict=True)
    return [reply for pair in pairs for reply in _wrong_in_part(*pair, probing)]


def _wrong_in_part(evidence: Evidence, sensitivity: Sensitivity, probing: bool) -> list[Reply]:
    e, interior = evidence, len(evidence.y)
    if not _peaks(e.y).max() * max(1, e.unit) < LARGE:
        return []
    for reply in (e.piece, e.first):
        if reply and not np.isfinite(reply.values).all():
            return [reply]
    # This may be another part's doing.
    if not _peaks(e.interface).max() * max(1, e.unit) < LARGE:
        return []
    block = e.block.T if e.transposed else e.block
    product = block @ np.vstack([e.x, e.interface])
    norm = absolute_product(block, np.ones(block.shape[1])).max(initial=0)
    floor = max(1, 1 / e.unit) / LARGE
    size = _peaks(e.y) + norm * np.maximum(_peaks(e.x), _peaks(e.interface)) + floor
    gains = [1 + sensitivity.outward, 1 + sensitivity.inward]
    outward, inward = gains[::-1] if e.transposed else gains
    coupled = inward * norm * _peaks(e.interface)
    allowed = TOLERANCE * size + 1e-14 * coupled
    if not (np.isfinite(size) & (_peaks(e.y - product[:interior]) <= allowed)).all():
        return [e.second]
    if e.first is None or e.piece is None:
        return []
    piece = e.piece.values[:, : len(e.interface)]
    gap = product[interior:] - e.first.values + (piece.T if e.transposed else piece) @ e.interface
    agrees = _peaks(gap) <= INTERFACE_TOLERANCE * outward * (size + coupled)
    if agrees.all():
        return []
    return [e.piece if probing and agrees[0] and not e.first.values[:, 1].any() else e.first]


def _peaks(values: Array) -> Array:
    return np.abs(values.T, order="C").max(axis=1, initial=0)
