"""The quick way through a Matrix Market file that is written plainly, as nearly all are.

SciPy's reader stops at the first character that it does not expect, and so reads `1,5` as 1.
It gets a file only once every line is known to be spelled correctly.
"""

import io
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from polylin.files.arrays import Array, Matrix, check_shape
from polylin.files.numbering import pack
from polylin.files.source import Source
from polylin_common.machine import usable_cores

_HEADER = re.compile(
    rb"%%MatrixMarket matrix (coordinate|array) (real|integer|complex|pattern) "
    rb"(general|symmetric|skew-symmetric|hermitian) *\r?\n(?:%[^\r\n]*\r?\n)*+"
    rb" *(\d{1,18}) +(\d{1,18})(?: +(\d{1,18}))? *\r?\n"
)
_REAL = rb"-?(?:0\.?0?|\.0)(?:[eE][-+]?0)?"
_VALUES = {b"real": [_REAL], b"integer": [b"-?0"], b"complex": [_REAL] * 2, b"pattern": []}
_BLOCK = 1 << 19


def read(source: Source) -> Matrix | None:
    """None if anything is unusual, be it a fault or not."""
    from scipy.io import mmread

    with source.open() as file:
        header = _HEADER.match(file.read(_BLOCK))
        if header is None or (header[1] == b"array") != (header[6] is None):
            return None
        shape, symmetry = (int(header[4]), int(header[5])), header[3].decode()
        check_shape(source, shape, header[0].count(b"\n"), symmetry=symmetry)
        stored = shape[0] * shape[1] if symmetry == "general" else shape[0] * (shape[0] + 1) // 2
        cells = [b"0"] * (2 if header[6] else 0) + _VALUES[header[2]]
        size = file.seek(0, io.SEEK_END)
        file.seek(header.end())
        if not cells or _count_entries(source, file, size, cells) != int(header[6] or stored):
            return None
        file.seek(size - 1)
        # SciPy is quickest with a path, but goes by its ending, and needs the last line closed.
        direct = file.read() == b"\n" and source.mappable and source.path.suffix == ".mtx"
        file.seek(0)
        try:
            found = mmread(
                source.path if direct else io.BytesIO(file.read() + b"\n"), spmatrix=False
            )
        except (ValueError, OverflowError, RuntimeError, TypeError):
            return None
    return _checked(found, complex if header[2] == b"complex" else float, symmetry)


def _checked(found: Any, dtype: type, symmetry: str) -> Matrix | None:
    if sparse.issparse(found):
        # The matrix's own `astype` would add up repeats, which are looked for below.
        found.data = found.data.astype(dtype, copy=False)
        matrix = sparse.csr_array(found)
    else:
        matrix = found.astype(dtype, copy=False)
    if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
        return None
    # Entries that fell together may have been given in both triangles.
    if symmetry != "general" and matrix.size != found.size:
        return None
    if symmetry == "skew-symmetric" and matrix.diagonal().any():
        return None
    return None if symmetry == "hermitian" and matrix.diagonal().imag.any() else matrix


def _count_entries(source: Source, file: BinaryIO, size: int, cells: list[bytes]) -> int | None:
    """How many lines hold an entry, or None if one holds anything else.

    With each run of digits taken for a single 0, millions of lines have only a few spellings.
    """
    entry = re.compile(rb"[ \t]*" + rb"[ \t]+".join(cells) + rb"[ \t]*\r?\n")

    def blocks() -> Iterator[bytes]:
        while block := file.read(_BLOCK) + file.readline():
            source.progress(file.tell() / size)
            yield block if file.tell() < size else block.rstrip(b" \t\r\n") + b"\n"

    count, unread, known = 0, blocks(), set[bytes]()
    # SciPy reads on every core, and so must this to keep up.
    with ThreadPoolExecutor(min(usable_cores(), 8)) as pool:
        while batch := list(islice(unread, 16)):
            if not all(map(bytes.isascii, batch)):
                return None
            for lines, outlines in pool.map(_outlines, batch):
                if not all(entry.fullmatch(_spelling(outline)) for outline in outlines - known):
                    return None
                count, known = count + lines, known | outlines
    return count


def _spelling(outline: bytes) -> bytes:
    return b"".join(b"0" * (code >> 7) + bytes([code & 0x7F]) for code in outline)


def _outlines(block: bytes) -> tuple[int, set[bytes]]:
    """The number of lines, and their distinct forms without digits.

    A character that followed a digit has its high bit set.
    """
    codes = np.frombuffer(block, np.uint8)
    places = np.flatnonzero(codes - np.uint8(ord("0")) > 9)
    kept = codes.take(places)
    ends = np.flatnonzero(kept == ord("\n")) + 1
    kept[0] |= 0x80 * bool(places[0])
    kept[1:] |= (np.diff(places.astype(np.int32)) > 1).view(np.uint8) * np.uint8(0x80)
    lengths = np.diff(ends, prepend=0)
    begins, data, longest = ends - lengths, kept.tobytes(), lengths.max()
    if longest > 24 or not kept.all():
        return len(ends), set(map(data.__getitem__, map(slice, begins.tolist(), ends.tolist())))
    words = pack(data, begins, lengths, -(-longest // 8)).astype("<u8", copy=False)
    return len(ends), {row.rstrip(b"\0") for row in _distinct_rows(words)}


def _distinct_rows(words: Array) -> list[bytes]:
    """One row for each hash, and any that differ from it. Far quicker than sorting the rows."""
    mixed = np.zeros(len(words), np.uint64)
    for column in words.T:
        mixed = (mixed + column) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (mixed >> np.uint64(48)).view(np.int64)
    chosen = np.empty(1 << 16, np.int32)
    chosen[hashes] = rows = np.arange(len(words), dtype=np.int32)
    like = chosen.take(hashes)
    kept = like == rows
    for column in words.T:
        kept |= column != column.take(like)
    return [row.tobytes() for row in words[kept]]
