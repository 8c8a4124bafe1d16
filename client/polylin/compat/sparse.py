"""`spsolve`, `splu` and `factorized`, with the arguments, results and errors of SciPy's."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import SparseEfficiencyWarning
from scipy.sparse.linalg import MatrixRankWarning

import polylin
from polylin.compat.kept import KeptMatrix
from polylin_common.arrays import Array
from polylin_common.operators import panels

# SciPy's callers expect all the digits that factors give. A tighter tolerance would gain none.
RTOL = 1e-10
# Where float64 cannot reach that, x is accepted if it is exact for a matrix this close to A.
# SuperLU promises no more.
BACKWARD_ERROR = 1e-13
# Right-hand sides are sent in groups of at most so many columns, or bytes.
MOST_COLUMNS, GROUP_BYTES = 256, 8 << 20
# The ordering is chosen for about so many solves.
FEW_SOLVES, MANY_SOLVES = 1, 100
# Programs filter these by their text, so they are worded as in SciPy.
SINGULAR_FACTOR = "Factor is exactly singular"
CONVERTED = "splu converted its input to CSC format"


class _Singular(Exception):
    """The matrix has no inverse, as far as float64 can tell."""


def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b, as `scipy.sparse.linalg.spsolve` does. The last two arguments do nothing."""
    if not (sparse.issparse(A) and A.format in ("csc", "csr")):
        A = sparse.csc_array(A)
        message = "spsolve requires A be CSC or CSR matrix format"
        warnings.warn(message, SparseEfficiencyWarning, stacklevel=2)
    b = b if sparse.issparse(b) else np.asarray(b)
    dtype = _supported(np.promote_types(_floating(A.dtype), b.dtype))
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"matrix must be square (has shape {A.shape})")
    if A.shape[0] != b.shape[0]:
        raise ValueError(f"matrix - rhs dimension mismatch ({A.shape} - {b.shape[0]})")
    _require_columns(b)
    is_vector = b.ndim == 1 or b.shape[1] == 1
    if sparse.issparse(b) and not is_vector:
        if A.format != "csc":
            warnings.warn(CONVERTED, SparseEfficiencyWarning, stacklevel=2)
        if b.format != "csc":
            message = "spsolve is more efficient when sparse b is in the CSC matrix format"
            warnings.warn(message, SparseEfficiencyWarning, stacklevel=2)
        return type(A)(_solve_sparse(A, sparse.csc_array(b), dtype))
    columns = b.toarray() if sparse.issparse(b) else b
    columns = columns[:, None] if columns.ndim == 1 else columns
    try:
        x = _Factors(A, FEW_SOLVES).solve(columns).astype(dtype, copy=False)
    except _Singular:
        warnings.warn("Matrix is exactly singular", MatrixRankWarning, stacklevel=2)
        x = np.full(columns.shape, np.nan, dtype)
    return x[:, 0] if is_vector else x


def splu(
    A: Any,
    permc_spec: str | None = None,
    diag_pivot_thresh: float | None = None,
    relax: int | None = None,
    panel_size: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> "SuperLU":
    """Factor A, as `scipy.sparse.linalg.splu` does. The other arguments tune only SuperLU."""
    return SuperLU(A)


def factorized(A: Any) -> Callable[..., Array]:
    """Return a function that solves A x = b, as `scipy.sparse.linalg.factorized` does."""
    return SuperLU(A).solve


class SuperLU:
    """What `splu` returns: a matrix whose factors are on the cluster's workers."""

    def __init__(self, A: Any) -> None:
        if not (sparse.issparse(A) and A.format == "csc"):
            A = sparse.csc_array(A)
            warnings.warn(CONVERTED, SparseEfficiencyWarning, stacklevel=3)
        if A.shape[0] != A.shape[1]:
            raise ValueError("can only factor square matrices")
        self.shape: tuple[int, int] = A.shape
        self._dtype = _supported(_floating(A.dtype))
        try:
            self._factors = _Factors(A, MANY_SOLVES)
        except _Singular:
            raise RuntimeError(SINGULAR_FACTOR) from None

    def solve(self, rhs: Any, trans: str = "N") -> Array:
        """Solve for `rhs` of shape (n,) or (n, k). `trans` is "N", "T" or "H"."""
        if not isinstance(rhs, np.ndarray):
            raise TypeError(f"argument 1 must be numpy.ndarray, not {type(rhs).__name__}")
        if trans not in ("N", "T", "H", "n", "t", "h"):
            raise ValueError("trans must be N, T, or H")
        b = np.asarray(rhs).astype(self._dtype, casting="safe", copy=False)
        _require_columns(b)
        if len(b) != self.shape[0]:
            raise ValueError("b is of incompatible size")
        try:
            x = self._factors.solve(b[:, None] if b.ndim == 1 else b, trans.upper())
        except _Singular:
            raise RuntimeError(
                "Factor is numerically singular, and b is not in its range"
            ) from None
        return x.astype(self._dtype, copy=False).reshape(b.shape)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("L", "U", "perm_r", "perm_c", "nnz"):
            raise AttributeError(
                f"polylin.compat cannot offer .{name}, since the factors are in parts on the "
                "cluster's workers; use scipy.sparse.linalg.splu for that"
            )
        raise AttributeError(f"'SuperLU' object has no attribute {name!r}")


class _Factors:
    """A square matrix that is factored on the cluster, in double precision."""

    def __init__(self, A: Any, solves: int) -> None:
        # A copy, since the caller may change its matrix, and the master may lose the system.
        self._matrix = sparse.csr_array(A, dtype=_double(A.dtype), copy=True)
        self._matrix.sum_duplicates()
        if not np.isfinite(self._matrix.data).all():
            raise _Singular
        try:
            problem = partial(polylin.Linear, method="direct")
            self._kept = KeptMatrix(self._matrix, "direct", problem, solves) if A.shape[0] else None
        except polylin.InvalidInput as refusal:
            if "singular" in str(refusal):
                raise _Singular from None
            raise

    def solve(self, b: Array, trans: str = "N") -> Array:
        """Solve for the columns of b. One that is not finite gives NaN, as in SciPy."""
        x = np.full(b.shape, np.nan, np.result_type(self._matrix.dtype, _double(b.dtype)), "F")
        finite = np.flatnonzero(np.isfinite(b).all(axis=0)) if b.size else ()
        for group in _groups(len(b), len(finite)):
            x[:, finite[group]] = self._solve_finite(b[:, finite[group]], trans)
        return x

    def _solve_finite(self, b: Array, trans: str) -> Array:
        assert self._kept
        try:
            return self._kept.solve(b, rtol=RTOL, trans=trans).x
        except polylin.NotConverged as failure:
            result = failure.result
            if result.outcome == "stagnated" and self._is_stable(result.x, b, trans):
                message = (
                    f"x is as good as rounding allows, but its residual is {result.residual:.1g}"
                )
                warnings.warn(message, polylin.AccuracyWarning, stacklevel=4)
                return result.x
            if len(result.undetermined) or "singular" in result.warning:
                raise _Singular from None
            raise

    def _is_stable(self, x: Array, b: Array, trans: str) -> bool:
        matrix = {"N": self._matrix, "T": self._matrix.T}.get(trans)
        matrix = self._matrix.conj().T if matrix is None else matrix
        terms = (abs(matrix) @ abs(x) + abs(b)).max(axis=0)
        return bool((abs(b - matrix @ x).max(axis=0) <= BACKWARD_ERROR * terms).all())


def _solve_sparse(A: Any, b: Any, dtype: np.dtype[Any]) -> Any:
    """Solve for the columns of a sparse b, a few at a time. Return x as a sparse array."""
    try:
        factors = _Factors(A, b.shape[1])
        groups = (factors.solve(b[:, group].toarray()) for group in _groups(*b.shape))
        pieces = [sparse.csc_array(x.astype(dtype, copy=False)) for x in groups]
    except _Singular:
        raise RuntimeError(SINGULAR_FACTOR) from None
    return sparse.hstack(pieces, format="csc") if pieces else sparse.csc_array(b.shape, dtype=dtype)


def _groups(rows: int, columns: int) -> list[slice]:
    width = max(1, min(MOST_COLUMNS, GROUP_BYTES // (16 * rows or 1)))
    return list(panels(columns, 1, width))


def _require_columns(b: Any) -> None:
    if b.ndim not in (1, 2):
        depth = "too deep" if b.ndim else "of too small depth"
        raise ValueError(f"object {depth} for desired array")


def _floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that SciPy gives a sparse matrix before it factors it."""
    return np.promote_types(dtype, np.float32)


def _double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(complex if dtype.kind == "c" else float)


def _supported(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.char not in "fdFD":
        raise TypeError(f"the matrix must be of single or double precision, not {dtype}")
    return dtype
