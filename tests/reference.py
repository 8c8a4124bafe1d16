"""Plain NumPy stand-ins for the cluster, to test the mathematics without sockets."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from polylin_common.arrays import Assembler, chunks
from polylin_common.kernels import KERNELS
from polylin_common.records import CostModel, PlanOptions, ProblemOptions, SolveOptions
from polylin_master.drivers import Job, judge
from polylin_master.limits import Limits
from polylin_master.methods.choice import Choice
from polylin_master.planning.resources import Resources
from polylin_master.problems import PROBLEMS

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


def build_method(matrix, **options):
    """The method that is named, or else the one that serves plain steps."""
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    stored = {"matrix": matrix.astype(np.result_type(matrix.dtype, float))}
    options = ProblemOptions(**options)
    kind = PROBLEMS[options.kind]
    problem = kind(options, stored | kind.derive(options, stored, MEMORY))
    resources = Resources.described(CostModel(1, MEMORY), Limits(memory=MEMORY), hedging=False)
    choice = Choice(problem, options.method, PlanOptions(), resources, for_steps=True)
    return next(choice.picks()).build()


def run_driver(method, y, depth=1, x0=None, **options):
    """The report, the answer and the job of a solve whose rounds are a plain loop."""
    y = np.asarray(y, method.a.dtype)
    scheme = SimpleNamespace(plan=SimpleNamespace(depth=depth), holds_q=False)
    with np.errstate(all="ignore"):
        job = Job(method, y.reshape(len(y), -1), x0, SolveOptions(**options))
        driver, x = judge(job, method.drive(job, scheme)), None
        try:
            while True:
                advance = driver.send(x)
                b = advance.source.values if advance.source else 0
                x = 0 * b if advance.x is None else advance.x
                for weight in advance.weights:
                    x = (1 - weight) * x + weight * (method.a.dot(x) + b)
        except StopIteration as stop:
            return stop.value, method.answer(job.z).reshape(-1, *y.shape[1:]), job
