"""PARDISO in a process of its own, since MKL's threads would get in the way of NumPy's."""

import ctypes
import os
import sys
from importlib import metadata
from multiprocessing.connection import Client
from typing import Any

import numpy as np
from scipy import sparse

# PARDISO's names for phases, and for real and complex matrices of each kind.
FACTOR, SOLVE, RELEASE = 12, 33, -1
TYPES = {"definite": (2, 4), "symmetric": (-2, 6), "general": (11, 13)}


class Pardiso:
    """One matrix, factored with PARDISO's default settings for its kind."""

    def __init__(self, library: Any, path: str, kind: str) -> None:
        matrix = sparse.load_npz(path)
        # Of a symmetric matrix it takes the upper triangle, with every diagonal entry stored.
        self._matrix = matrix if kind == "general" else sparse.triu(matrix, format="csr")
        self._matrix.sort_indices()
        self._library, self._type = library, TYPES[kind][matrix.dtype.kind == "c"]
        self._handle, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        library.pardisoinit(*_pointers(self._handle, self._type, self._settings))
        counts_from_zero = 34
        self._settings[counts_from_zero] = 1
        if kind == "symmetric":
            # Without these, a saddle point such as Stokes flow misses the tolerance.
            scaling, matching = 10, 12
            self._settings[[scaling, matching]] = not matrix.diagonal().all()
        self.call(FACTOR)

    def call(self, phase: int, data: bytes = b"") -> bytes:
        m, error = self._matrix, np.zeros(1, np.int32)
        y = np.frombuffer(data, m.dtype).copy()
        x, csr = np.empty_like(y), (m.data, m.indptr, m.indices)
        problem = (self._handle, 1, 1, self._type, phase, m.shape[0], *csr)
        self._library.pardiso(*_pointers(*problem, 0, 1, self._settings, 0, y, x, error))
        if error[0]:
            raise RuntimeError(f"PARDISO's error {error[0]}")
        return x.tobytes()


def _pointers(*values: Any) -> list[Any]:
    return [
        ctypes.byref(ctypes.c_int32(v)) if isinstance(v, int) else ctypes.c_void_p(v.ctypes.data)
        for v in values
    ]


def serve(address: str) -> None:
    (file,) = (each for each in metadata.files("mkl") or () if "libmkl_rt.so." in each.name)
    library, link, solver = ctypes.CDLL(str(file.locate())), Client(address), None
    link.send({"rank": 0, "pid": os.getpid(), "version": metadata.version("mkl")})
    while True:
        try:
            message = link.recv()
        except EOFError:
            return
        try:
            if "y" in message:
                link.send({"x": solver.call(SOLVE, message["y"])})
                continue
            if solver:
                solver.call(RELEASE)
            solver = Pardiso(library, **message) if message else None
            link.send({})
        except RuntimeError as error:
            link.send({"failure": str(error)})


if __name__ == "__main__":
    serve(sys.argv[1])
