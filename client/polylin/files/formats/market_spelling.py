"""Check that every line of a Matrix Market file is one entry, faster than it can be parsed.

Each kind of character becomes a mask, with one bit for each byte. Another mask holds a cursor for
each line, and addition moves them all at once: a cursor added to a run of set bits carries to the
end of the run. A cursor that meets a wrong character is dropped, so all must reach their newlines.
"""

import io
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import or_
from typing import Any, Literal

import numpy as np

from polylin.files.arrays import Array
from polylin_common.machine import usable_cores

Cell = Literal["index", "integer", "real"]

# Smaller blocks stay in the cache, but the threads then queue for the interpreter's lock.
_BLOCK = 1 << 21
_LONGEST_LINE = 1024


def count_entries(
    file: Any, cells: Sequence[Cell], progress: Callable[[float], None]
) -> int | None:
    """The number of lines from here on, or None unless each holds just these cells."""
    start, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(start)
    block, reading = _Block(min(_BLOCK, size)), threading.Lock()

    def check_next(_: int) -> int | None:
        with reading:
            block.read(file, size)
        return block.count_entries(cells) if block.length else 0

    total, starts = 0, range(start, size, _BLOCK)
    # SciPy reads on every core, and so must this to keep up.
    with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
        for offset, count in zip(starts, pool.map(check_next, starts), strict=True):
            if count is None:
                pool.shutdown(cancel_futures=True)
                return None
            total += count
            progress(offset / size)
    return total


class _Block(threading.local):
    """Each thread keeps its buffers, since fresh pages cost more than the work on them."""

    def __init__(self, size: int) -> None:
        self._size, self.length = size, 0
        self._data = bytearray(size + _LONGEST_LINE + 1)
        self._flags = np.empty(len(self._data) + 64, bool)

    def read(self, file: Any, file_size: int) -> None:
        length = file.readinto(memoryview(self._data)[: self._size])
        rest = file.readline(_LONGEST_LINE)
        self.length = length + len(rest)
        self._data[length : self.length] = rest
        if file.tell() == file_size:
            # The last line may lack its newline, or have blank ones after it.
            length = len(self._data[: self.length].rstrip(b" \t\r\n"))
            self._data[length], self.length = ord("\n"), length and length + 1

    def count_entries(self, cells: Sequence[Cell]) -> int | None:
        digit, newline, space = self._digits(), self._mask(b"\n"), self._mask(b" \t")
        minus = self._mask(b"-")
        if "real" in cells:
            point, exponent, sign = self._mask(b"."), self._mask(b"eE"), minus | self._mask(b"+")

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
        at = _past_one(_past_all(at, space), self._mask(b"\r"))
        whole_lines = self._data[self.length - 1] == ord("\n") and np.array_equal(at, newline)
        return int(np.bitwise_count(newline).sum()) if whole_lines else None

    def _digits(self) -> Array:
        codes, flags = np.frombuffer(self._data, np.uint8, self.length), self._flags[: self.length]
        np.less(np.subtract(codes, ord("0"), out=flags.view(np.uint8)), 10, out=flags)
        return self._packed()

    def _mask(self, characters: bytes) -> Array:
        codes, masks = np.frombuffer(self._data, np.uint8, self.length), []
        for code in characters:
            if self._data.find(code, 0, self.length) >= 0:
                np.equal(codes, code, out=self._flags[: self.length])
                masks.append(self._packed())
        return reduce(or_, masks) if masks else np.zeros(self.length // 64 + 1, np.uint64)

    def _packed(self) -> Array:
        padded = self._flags[: self.length // 64 * 64 + 64]
        padded[self.length :] = False
        return np.packbits(padded, bitorder="little").view("<u8")


def _past_one(at: Array, kind: Array) -> Array:
    return _add(at, at & kind)


def _past_all(at: Array, kind: Array) -> Array:
    return _add(at, kind) & ~kind


def _add(a: Array, b: Array) -> Array:
    """A carry goes into the next word and no further, so a run of over 64 may drop its cursor."""
    total = a + b
    total[1:] += total[:-1] < a[:-1]
    return total
