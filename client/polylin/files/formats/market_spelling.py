"""Check that every line of a Matrix Market block is one entry, faster than it can be parsed.

Each kind of character becomes a mask, with one bit for each byte. Another mask holds a cursor for
each line, and addition moves them all at once: a cursor added to a run of set bits carries to the
end of the run. A cursor that meets a wrong character is dropped, so all must reach their newlines.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from polylin.files.arrays import Array

Cell = Literal["index", "integer", "real"]


def count_entries(block: bytes, cells: Sequence[Cell]) -> int | None:
    """The number of lines, or None unless each holds just these cells and ends in a newline."""
    codes = np.frombuffer(block, np.uint8)
    # One buffer serves every comparison, since fresh pages cost more than filling them.
    padded = np.zeros(len(codes) // 64 * 64 + 64, bool)
    flags = padded[: len(codes)]

    def packed() -> Array:
        return np.packbits(padded, bitorder="little").view("<u8")

    def mask(characters: bytes) -> Array:
        found = np.zeros(len(padded) // 64, np.uint64)
        for code in filter(block.__contains__, characters):
            np.equal(codes, code, out=flags)
            found |= packed()
        return found

    np.less(np.subtract(codes, ord("0"), out=flags.view(np.uint8)), 10, out=flags)
    digit, newline, space, minus = packed(), mask(b"\n"), mask(b" \t"), mask(b"-")
    if "real" in cells:
        point, exponent, sign = mask(b"."), mask(b"eE"), minus | mask(b"+")

    at = _add(newline, newline)
    at[0] |= np.uint64(1)
    for k, cell in enumerate(cells):
        at = _past_all(at & space if k else at, space)
        if cell != "index":
            at = _past_one(at, minus)
        if cell != "real":
            at = _past_all(at & digit, digit)
            continue
        # A digit comes either before the point or right after it.
        whole, fraction = _past_all(at & digit, digit), at & point
        at = _past_all(_past_one(whole, point) | _add(fraction, fraction) & digit, digit)
        scaled = at & exponent
        at = at ^ scaled | _past_all(_past_one(_add(scaled, scaled), sign) & digit, digit)
    at = _past_one(_past_all(at, space), mask(b"\r"))
    whole_lines = block.endswith(b"\n") and np.array_equal(at, newline)
    return int(np.bitwise_count(newline).sum()) if whole_lines else None


def _past_one(at: Array, kind: Array) -> Array:
    return _add(at, at & kind)


def _past_all(at: Array, kind: Array) -> Array:
    return _add(at, kind) & ~kind


def _add(a: Array, b: Array) -> Array:
    """A carry goes into the next word and no further, so a run of over 64 may drop its cursor."""
    total = a + b
    total[1:] += total[:-1] < a[:-1]
    return total
