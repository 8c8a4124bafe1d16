"""Give each distinct name a number, tens of millions of times."""

from collections import defaultdict
from itertools import count

import numpy as np

from polylin.files.arrays import Array
from polylin.files.rows import Cells, decode

_MOST_WORDS = 16
_LOW_BYTES = np.array([(1 << 8 * n) - 1 for n in range(9)], np.uint64)
_MULTIPLIERS = np.random.default_rng(0).integers(2**64, size=_MOST_WORDS, dtype=np.uint64) | 1


class Numbering:
    """Numbers names from 0 as they first appear.

    A dict holds the truth, but a large one waits on memory for every name. So a cache that NumPy
    searches for a whole block at once stands before it. A hit is confirmed on the name's bytes,
    packed in 64-bit words, and a collision only costs a visit to the dict.
    """

    def __init__(self, text_length: int) -> None:
        self._numbers: dict[bytes, int] = defaultdict(count().__next__)
        self._bits = min(max(text_length // 16, 2).bit_length(), 24)
        self._number_by_hash = np.zeros(1 << self._bits, np.int32)
        self._words_by_number = np.zeros((1, 1), np.uint64)

    def names(self) -> list[str]:
        return decode(b"\0".join(self._numbers)).split("\0") if self._numbers else []

    def __call__(self, cells: Cells, positions: Array) -> Array:
        """The numbers of the cells at these positions, none of which is empty."""
        begins, lengths = cells.begins[positions], cells.lengths[positions]
        longest = min(-(-lengths.max() // 8), _MOST_WORDS)
        self._make_room(len(self._numbers) + len(positions), longest)
        words = _pack(cells.data, begins, lengths, self._words_by_number.shape[1])
        mixed = (words ^ (words >> np.uint64(29))) @ _MULTIPLIERS[: words.shape[1]]
        hashes = (mixed >> np.uint64(64 - self._bits)).astype(np.intp)

        numbers = self._number_by_hash[hashes]
        differs = (self._words_by_number.take(numbers, axis=0) != words).any(axis=1)
        # A name that fills every word may be the start of a longer one.
        missed = np.flatnonzero(differs | (lengths >= 8 * _MOST_WORDS))
        spans = map(slice, begins[missed].tolist(), (begins + lengths)[missed].tolist())
        found = map(self._numbers.__getitem__, map(cells.data.__getitem__, spans))
        numbers[missed] = np.fromiter(found, np.int32, len(missed))
        self._number_by_hash[hashes[missed]] = numbers[missed]
        self._words_by_number[numbers[missed]] = words[missed]
        return numbers

    def _make_room(self, names: int, words: int) -> None:
        rows, columns = self._words_by_number.shape
        if names > rows or words > columns:
            growth = (0, names if names > rows else 0), (0, max(words - columns, 0))
            self._words_by_number = np.pad(self._words_by_number, growth)


def _pack(data: bytes, begins: Array, lengths: Array, words: int) -> Array:
    """The first bytes of each span as a row of words, filled up with zeros."""
    padded = data + bytes(8 * words)
    word_at: Array = np.ndarray((len(padded) - 7,), "<u8", padded, strides=(1,))
    packed = np.empty((len(begins), words), np.uint64)
    for k in range(words):
        packed[:, k] = word_at[begins + 8 * k] & _LOW_BYTES[np.clip(lengths - 8 * k, 0, 8)]
    return packed
