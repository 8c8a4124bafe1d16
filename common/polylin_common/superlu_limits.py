"""The largest matrix that SciPy's SuperLU can factor, however much memory there is.

SuperLU computes some sizes in 32-bit integers. Past them it reports a lack of memory, or invalid
arguments. The formulas are those of `dLUMemInit` and `dLUWorkInit` in its source.
"""

LARGEST_SIZE = 2**31 - 1
# SuperLU works on so many columns at once. Its default of 20 suits only heavy factors.
PANEL_SIZE = 4
# It begins by making room for so many entries of the factors for each nonzero of the matrix.
FIRST_GUESS_OF_FILL = 30


def most_rows(itemsize: int, panel_size: int = PANEL_SIZE) -> int:
    """Return the most rows for which the bytes of its two work arrays can be counted."""
    integer_bytes, value_bytes = 4 * (2 * panel_size + 5), itemsize * (panel_size + 1)
    return LARGEST_SIZE // max(integer_bytes, value_bytes)


def superlu_can_factor(rows: float, nonzeros: float, fill: float, itemsize: int) -> bool:
    """Return whether a matrix is within the limits. `fill` is the entries of its factors."""
    entries = max(FIRST_GUESS_OF_FILL * nonzeros, fill)
    return rows <= most_rows(itemsize) and entries <= LARGEST_SIZE
