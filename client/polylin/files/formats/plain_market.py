"""The quick way through a Matrix Market file that is written plainly, as nearly all are.

SciPy's reader stops at the first character that it does not expect, and so reads `1,5` as 1.
It gets a file only once every line is known to be spelled correctly.
"""

import io
import re
from typing import Any

import numpy as np
from scipy import sparse

from polylin.files.arrays import Matrix, check_shape
from polylin.files.formats.market_spelling import Cell, count_entries
from polylin.files.source import Source

_HEADER = re.compile(
    rb"%%MatrixMarket matrix (coordinate|array) (real|integer|complex|pattern) "
    rb"(general|symmetric|skew-symmetric|hermitian) *\r?\n(?:%[^\r\n]*\r?\n)*+"
    rb" *(\d{1,18}) +(\d{1,18})(?: +(\d{1,18}))? *\r?\n"
)
_VALUES: dict[bytes, list[Cell]] = {
    b"real": ["real"],
    b"integer": ["integer"],
    b"complex": ["real", "real"],
    b"pattern": [],
}
_LONGEST_HEADER = 1 << 19


def read(source: Source) -> Matrix | None:
    """None if anything is unusual, be it a fault or not."""
    from scipy.io import mmread

    with source.open() as file:
        header = _HEADER.match(file.read(_LONGEST_HEADER))
        if header is None or (header[1] == b"array") != (header[6] is None):
            return None
        shape, symmetry = (int(header[4]), int(header[5])), header[3].decode()
        check_shape(source, shape, header[0].count(b"\n"), symmetry=symmetry)
        if header[1] == b"array" and symmetry == "skew-symmetric":
            # SciPy writes past its buffer if such a file has too many entries.
            return None
        stored = shape[0] * shape[1] if symmetry == "general" else shape[0] * (shape[0] + 1) // 2
        cells: list[Cell] = ["index", "index"] if header[6] else []
        cells += _VALUES[header[2]]
        file.seek(header.end())
        if not cells or count_entries(file, cells, source.progress) != int(header[6] or stored):
            return None
        file.seek(-1, io.SEEK_END)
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
