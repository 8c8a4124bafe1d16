"""One MPI rank. It runs on PETSc's own Python, so it imports nothing from this project."""

import os
import sys
from collections.abc import Callable
from multiprocessing.connection import Client
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

Message = dict[str, Any]
Solver = Callable[[PETSc.Vec, PETSc.Vec], Message]


def stepper(path: str, rows: slice, steps: int) -> tuple[PETSc.Mat, Solver]:
    whole = np.load(path, mmap_mode="r")
    sizes = (rows.stop - rows.start, len(whole))
    matrix = PETSc.Mat().createDense((sizes, sizes))
    matrix.setUp()
    matrix.getDenseArray()[:] = whole[rows]
    matrix.assemble()
    last = matrix.createVecRight()

    def solve(y: PETSc.Vec, x: PETSc.Vec) -> Message:
        for _ in range(steps):
            x.copy(last)
            matrix.multAdd(last, y, x)
        return {}

    return matrix, solve


def sparse(path: str, rows: slice, options: Message) -> tuple[PETSc.Mat, Solver]:
    part = scipy.sparse.load_npz(path)[rows]
    csr = (part.indptr, part.indices, part.data)
    matrix = PETSc.Mat().createAIJ((part.shape, part.shape), csr=csr)
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    ksp.setFromOptions()
    ksp.setUp()
    ksp.setUpOnBlocks()
    for name in options:
        del database[name]

    def solve(y: PETSc.Vec, x: PETSc.Vec) -> Message:
        ksp.solve(y, x)
        if ksp.getConvergedReason() < 0:
            return {"failure": f"KSP stopped with reason {ksp.getConvergedReason()}"}
        return {"iterations": ksp.getIterationNumber()}

    return matrix, solve


def serve(address: str) -> None:
    link = Client(address)
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    link.send({"rank": PETSc.COMM_WORLD.rank, "pid": os.getpid(), "version": version})
    loaded = {}
    while True:
        try:
            # A rank that waited inside MPI would spin, and slow whoever is being timed.
            message = link.recv()
        except EOFError:
            return
        key = message.pop("key")
        if "y" in message:
            solve, x, y = loaded[key]
            y.array[:] = np.frombuffer(message["y"])
            x.zeroEntries()
            link.send(solve(y, x) | {"x": x.array_r.tobytes()})
        elif not message:
            del loaded[key]
            solve = x = y = matrix = None
            PETSc.garbage_cleanup()
            link.send({})
        else:
            matrix, solve = (stepper if "steps" in message else sparse)(**message)
            loaded[key] = (solve, *matrix.createVecs())
            link.send({})


if __name__ == "__main__":
    serve(sys.argv[1])
