"""Plain NumPy stand-ins for the cluster, to test the mathematics without sockets."""

import numpy as np
from scipy import sparse

from polylin_common.arrays import Assembler, chunks
from polylin_common.records import ProblemOptions, SolveOptions
from polylin_common.schemes import KERNELS
from polylin_master.solves.drivers import Job, drive
from polylin_master.problems import build
from polylin_master.spectrum import Spectrum

MEMORY = 1 << 32


def plain_steps(a, x, b, weights):
    for weight in weights:
        x = (1 - weight) * x + weight * (a @ x + b)
    return x


def relative_error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def true_residual(matrix, x, y):
    return np.max(np.linalg.norm(y - matrix @ x, axis=0) / np.linalg.norm(y, axis=0))


def shard_arrays(scheme, slot):
    shard = scheme.shard(slot)
    assembler = Assembler(shard.specs)
    for chunk in chunks(shard.panels):
        assembler.feed(chunk)
    return shard.kernel, assembler.arrays()


def load_kernel(scheme, slot):
    kernel, arrays = shard_arrays(scheme, slot)
    return KERNELS[kernel](arrays)


def reply(scheme, kernel, slot, x, source, weights):
    prepared = source and kernel.prepare(type(source)(source.name, scheme.source_for(slot, source)))
    return kernel.advance(scheme.x_for(slot, x, len(weights)), prepared, weights)


def build_problem(matrix, **options):
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    stored = {"matrix": matrix.astype(np.result_type(matrix.dtype, float))}
    return build(ProblemOptions(**options), stored, MEMORY, MEMORY).problem


def run_driver(problem, y, depth=1, x0=None, **options):
    """The report, the answer and the job of a solve whose rounds are a plain loop."""
    y = np.asarray(y, problem.a.dtype)
    spectrum = Spectrum.of(problem.a, problem.direct)
    with np.errstate(all="ignore"):
        job = Job(problem, spectrum, y.reshape(len(y), -1), x0, SolveOptions(**options))
        driver, x = drive(job, depth, workers_hold_q=False), None
        try:
            while True:
                advance = driver.send(x)
                x, b = advance.x, advance.source.values if advance.source else 0
                for weight in advance.weights:
                    x = (1 - weight) * x + weight * (problem.a.dot(x) + b)
        except StopIteration as stop:
            return stop.value, problem.answer(job.z).reshape(-1, *y.shape[1:]), job
