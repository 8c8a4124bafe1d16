"""MATLAB's .mat: SuiteSparse's `Problem` struct, or plain variables."""

import warnings
from typing import Any

from polylin.files.arrays import Matrix, as_matrix
from polylin.files.formats import matlab_hdf5
from polylin.files.source import Source, parsing
from polylin.files.variables import PROBLEM, pick_variable

NAME = "MATLAB"
FIRST_INDEX = 1


def recognises(source: Source) -> bool:
    # Version 4 has no signature.
    version_4 = source.path.suffix.lower() == ".mat" and b"\0\0\0" in source.magic[:20]
    return version_4 or (source.magic[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"))


def read(source: Source) -> Matrix:
    return _read(source, vectors=False)


def read_vectors(source: Source) -> Matrix:
    return _read(source, vectors=True)


def _read(source: Source, *, vectors: bool) -> Matrix:
    if source.magic[124:128] == b"\0\2IM":
        return matlab_hdf5.read(source, vectors=vectors)
    with parsing(source, ".mat"):
        variables = _load(source)
        if "Problem" in variables and (fields := variables["Problem"].dtype.names):
            problem = variables.pop("Problem")
            inside = {PROBLEM + field: problem[field].item() for field in fields}
            variables |= {k: v for k, v in inside.items() if v.dtype.kind in "biufc"}
        shapes = {k: v.shape if v.dtype.kind in "biufc" else () for k, v in variables.items()}
        return as_matrix(source, variables[pick_variable(source, shapes, vectors=vectors)])


def _load(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    # SciPy only warns of a variable that it cannot read, and carries on.
    with source.open() as file, warnings.catch_warnings(action="error", category=UserWarning):
        variables = loadmat(file, spmatrix=False)
    return {name: value for name, value in variables.items() if not name.startswith("__")}
