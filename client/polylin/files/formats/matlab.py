"""MATLAB's .mat up to version 7: SuiteSparse's `Problem` struct, or plain variables."""

import warnings
from typing import Any

from polylin.files.arrays import MATRIX_NAMES, VECTOR_NAMES, Matrix, as_matrix, pick_variable
from polylin.files.source import Source, parsing

FIRST_INDEX = 1


def recognises(source: Source) -> bool:
    # Version 4 has no signature.
    version_4 = source.path.suffix.lower() == ".mat" and b"\0\0\0" in source.magic[:20]
    return version_4 or (source.magic[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"))


def read(source: Source) -> Matrix:
    return _read(source, "A", MATRIX_NAMES)


def read_vectors(source: Source) -> Matrix:
    return _read(source, "b", VECTOR_NAMES)


def _read(source: Source, field: str, preferred: tuple[str, ...]) -> Matrix:
    with parsing(source, ".mat"):
        variables = _load(source)
        problem = variables.get("Problem")
        if problem is None or not problem.dtype.names:
            return as_matrix(source, variables[pick_variable(source, list(variables), preferred)])
        if field not in problem.dtype.names:
            what = "matrix" if field == "A" else "right-hand side"
            raise source.error(f"holds no {what} (Problem.{field})")
        return as_matrix(source, problem[field].item())


def _load(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    if source.magic.startswith(b"MATLAB 7.3"):
        raise source.error("is a version 7.3 file; save it with -v7, or use Matrix Market")
    # SciPy only warns of a variable that it cannot read, and carries on.
    with source.open() as file, warnings.catch_warnings(action="error", category=UserWarning):
        variables = loadmat(file, spmatrix=False)
    return {name: value for name, value in variables.items() if not name.startswith("__")}
