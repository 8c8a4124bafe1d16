"""MATLAB's .mat of version 7.3, which is HDF5, through h5py."""

from typing import Any

import numpy as np
from scipy import sparse

from polylin.files.arrays import Array, Matrix, as_matrix, check_shape
from polylin.files.memory import memory_bytes
from polylin.files.source import Source, extra, parsing
from polylin.files.variables import PROBLEM, pick_variable

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = ("double", "single", "logical", *_INTEGERS)


def read(source: Source, *, vectors: bool) -> Matrix:
    h5py = extra(source, "a version 7.3 .mat file", "h5py")

    def members(group: Any) -> dict[str, Any]:
        # Any other link could lead into another file.
        own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
        return {name: group[name] for name in own}

    advice = "; save it again, or with -v7"
    with parsing(source, ".mat 7.3", advice), source.open() as file, h5py.File(file) as root:
        variables = members(root)
        if _class(variables.get("Problem")) == "struct":
            variables |= {PROBLEM + k: v for k, v in members(variables["Problem"]).items()}
        shapes = {
            name: (int(node.attrs["MATLAB_sparse"]), len(members(node)["jc"]) - 1)
            if "MATLAB_sparse" in node.attrs
            else node.shape[::-1]
            for name, node in variables.items()
            if _class(node) in _NUMERIC and not node.attrs.get("MATLAB_empty")
        }
        name = pick_variable(source, shapes, vectors=vectors)
        if isinstance(variables[name], h5py.Dataset):
            return as_matrix(source, _values(source, variables[name]).T)
        check_shape(source, shapes[name])
        parts = {key: _values(source, node) for key, node in members(variables[name]).items()}
        rows = parts.get("ir", np.zeros(0)).astype(np.int64)
        compressed = (parts.get("data", np.zeros(0)), rows, parts["jc"].astype(np.int64))
        return as_matrix(source, sparse.csc_array(compressed, shapes[name]))


def _class(node: Any) -> str:
    name = "" if node is None else node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _values(source: Source, dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise source.error("keeps its values in other files")
    if dataset.size * 16 > memory_bytes() // 2:
        raise MemoryError
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
