"""Plain NumPy stand-ins for the cluster, to test the mathematics without sockets."""

import contextlib
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
from scipy import linalg, sparse

from polylin_common.arrays import Assembler, chunks
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput
from polylin_common.records import CostModel, PlanOptions, ProblemOptions, SolveOptions
from polylin_master.drivers import Job, judge
from polylin_master.limits import Limits
from polylin_master.methods.auto import Wishes, candidates
from polylin_master.planning.resources import Resources
from polylin_master.problems import PROBLEMS
from polylin_master.rounds.round import Pause
from polylin_worker.kernels import KERNELS

MEMORY = 1 << 32


def plain_steps(a, x, b, weights):
    for weight in weights:
        x = (1 - weight) * x + weight * (a @ x + b)
    return x


def relative_error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def exact_solution(matrix, y, least_squares=False):
    """By elimination in rational numbers, for a real matrix; None if that is singular."""
    dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, float)
    rows = np.vectorize(Fraction, [object])(np.c_[dense, y])
    if least_squares:
        rows = rows[:, :-1].T @ rows
    for k in range(len(rows)):
        if not len(pivots := np.flatnonzero(rows[k:, k])):
            return None
        rows[[k, k + pivots[0]]] = rows[[k + pivots[0], k]]
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, -1].astype(float)


def fit_by_qr(matrix, y):
    """The intercept and the slopes, from centred columns of unit length."""
    mean = matrix.mean(axis=0)
    lengths = np.linalg.norm(matrix - mean, axis=0)
    q, r = linalg.qr((matrix - mean) / lengths, mode="economic")
    slopes = linalg.solve_triangular(r, q.T @ (y - y.mean())) / lengths
    return np.r_[y.mean() - mean @ slopes, slopes]


def worst_digit(x, exact):
    return np.abs(x / exact - 1).max()


def exact_residual(matrix, x, y):
    """y - M x for a CSR matrix, in rational numbers and then rounded."""
    if np.iscomplexobj(matrix):
        pairs = sparse.block_array(
            [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
        )
        r = exact_residual(pairs, np.r_[x.real, x.imag], np.r_[y.real, y.imag])
        return r[: len(y)] + 1j * r[len(y) :]
    exact = np.vectorize(Fraction, [object])
    products = np.split(exact(matrix.data) * exact(x)[matrix.indices], matrix.indptr[1:-1])
    return np.array([float(b - sum(row)) for b, row in zip(exact(y), products, strict=True)])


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
    """`options` are those of the problem, and may include `weights` or `dangling`."""
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    stored = {"matrix": matrix.astype(np.result_type(matrix.dtype, float))}
    for name in options.keys() & COMPANIONS.keys():
        stored[name] = np.asarray(options.pop(name), float)[:, None]
    options = ProblemOptions(**options)
    kind = PROBLEMS[options.kind]
    return kind(options, stored | kind.derive(options, stored, MEMORY))


def build_method(matrix, **options):
    """The method that is named, or else the first that can be made of those for plain steps."""
    problem = build_problem(matrix, **options)
    resources = Resources.described(CostModel(1, MEMORY), Limits(memory=MEMORY), hedging=False)
    wishes = Wishes(problem.options.method, PlanOptions(), plain_steps=True)
    *first, last = candidates(problem, wishes, resources)
    for candidate in first:
        with contextlib.suppress(InvalidInput):
            return candidate.recipe.method()
    return last.recipe.method()


def local_solver(method, depth=1):
    """The solver of a method whose rounds are steps, with no plan."""
    return method.solver(SimpleNamespace(plan=SimpleNamespace(depth=depth), holds_q=False))


def run_driver(method, y, depth=1, x0=None, solver=None, **options):
    """The report, the answer and the job of a solve whose rounds are a plain loop."""
    y = np.asarray(y, method.a.dtype)
    with np.errstate(all="ignore"):
        solver = solver or local_solver(method, depth)
        job = Job(solver, y.reshape(len(y), -1), x0, SolveOptions(**options))
        driver, x = judge(job, solver.findings), None
        try:
            while True:
                if isinstance(advance := driver.send(x), Pause):
                    continue
                b = advance.source.values if advance.source else 0
                x = 0 * b if advance.x is None else advance.x
                for weight in advance.weights:
                    x = (1 - weight) * x + weight * (method.a.dot(x) + b)
        except StopIteration as stop:
            return stop.value, solver.answer(job.z).reshape(-1, *y.shape[1:]), job
