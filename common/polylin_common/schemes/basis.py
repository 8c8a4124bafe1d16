"""The real trigonometric basis of the `polylin` code, its thresholds and its decoding weights.

The paper evaluates monomials at real points, which float64 cannot interpolate beyond a dozen
workers. The same construction on the unit circle is stable; docs/mathematics.md derives it.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from polylin_common.arrays import Array


def phi(split: int, angle: float | Array) -> Array:
    """phi_j(split, angle) along the last axis. Averaged over the angle they are orthonormal."""
    a = np.multiply.outer(angle, np.arange(split) - (split - 1) / 2)
    return np.cos(a) + np.sin(a)


def slot_angle(slot: int | Array, slots: int) -> float | Array:
    # Never reduced modulo 2 pi after a stride: for an even split the period is 4 pi.
    return 2 * math.pi * slot / slots


def level_coefficients(splits: Sequence[int], slot: int | Array, slots: int) -> list[Array]:
    angle = slot_angle(slot, slots)
    return [phi(split, math.prod(splits[:i]) * angle) for i, split in enumerate(splits)]


def block_rows(size: int, split: int) -> int:
    return -(-size // split)


def mix(coefficients: Array, x: Array) -> Array:
    """The sum of c_j times the j-th row block of x, the last blocks padded with zeros."""
    split = len(coefficients)
    rows = block_rows(len(x), split)
    if rows * split > len(x):
        x = np.concatenate([x, np.zeros((rows * split - len(x), x.shape[1]))])
    return (coefficients @ x.reshape(split, -1)).reshape(rows, -1)


def spread(coefficients: Array, u: Array, size: int) -> Array:
    """The transpose of `mix`: the blocks c_j u, stacked and cut to `size` rows."""
    return np.multiply.outer(coefficients, u).reshape(-1, u.shape[1])[:size]


def threshold(splits: Sequence[int], steps: int) -> int:
    """K, the number of replies that determine the result of the first `steps` steps.

    >>> threshold((2, 3), 4), threshold((3, 2), 3), threshold((7,), 1)
    (11, 8, 7)
    """
    stride = math.prod(splits[: steps // 2])
    return stride * (splits[steps // 2] + 1) - 1 if steps % 2 else 2 * stride - 1


def splits_within(limit: int, depth: int) -> list[tuple[int, ...]]:
    """Every choice of splits with K at most `limit`, up to the order of the complete levels.

    >>> splits_within(7, 3)
    [(1, 7), (2, 3), (3, 1), (4, 1)]
    """

    def descending(levels: int, room: int, largest: int) -> Iterator[tuple[int, ...]]:
        """With a product of at most `room`. After a split of 1, all the others are 1."""
        yield (1,) * levels
        for split in range(2, min(room, largest) + 1 if levels else 0):
            yield from ((split, *rest) for rest in descending(levels - 1, room // split, split))

    choices = list(descending(depth // 2, (limit + 1) // 2, limit))
    if depth % 2:
        choices = [(*splits, (limit + 1) // math.prod(splits) - 1) for splits in choices]
    return choices if limit > 0 else [(1,) * ((depth + 1) // 2)]


def decoding_weights(
    splits: Sequence[int], steps: int, responders: Sequence[int], slots: int
) -> Array:
    """Weights W such that row block j of the result is the sum of W[j, l] times reply l.

    A reply is a combination of phi_k(K, angle). The result is its constant coefficient after an
    even number of steps, and one coefficient per row block after an odd number.
    """
    count = threshold(splits, steps)
    blocks = splits[steps // 2] if steps % 2 else 1
    stride = math.prod(splits[: steps // 2])
    wanted = (count - 1 + stride * (2 * np.arange(blocks) - blocks + 1)) // 2
    # The least-norm solution. Unlike lstsq, QR hides no small singular value, so a bad set of
    # responders shows as large weights rather than as a wrong answer.
    q, r = np.linalg.qr(phi(count, slot_angle(np.array(responders), slots)))
    return (q @ np.linalg.solve(r.T, np.eye(count)[:, wanted])).T
