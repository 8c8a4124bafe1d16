"""Concurrent solves while workers are killed, frozen and made to lie, and masters are replaced.

Meanwhile systems are updated and solved with their transposes, and two workers are short of memory.

The seed fixes the problems and the sequence of faults; their timing against the solves is the
machine's. At most `STRAGGLERS` workers are out at once, or else half the cluster is gone for long
enough to be planned around. So every solve must succeed.
"""

import contextlib
import itertools
import os
import signal
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import psutil
from scipy import sparse

import polylin
from polylin import gallery
from tests.reference import plain_steps, relative_error, true_residual
from tests.stack import Stack, eventually, frozen

CLIENTS, WORKERS, STRAGGLERS = 8, 8, 2
# The last two workers are short of memory: they can make no multigrid hierarchy, and must take
# turns with factors and long vectors.
TIGHT_WORKERS, TIGHT_MEMORY = 2, "64MB"
WORKER_FAULTS = ("kill", "freeze", "lie", "nan", "shape", "slow")
# Half the time the master is restarted, and otherwise its standby takes over.
MASTER_FAULTS = ("takeover", "master kill", "frozen master", "master kill")
# A solve that takes this long has hung, and fails.
TIMEOUT = 90
MAX_SECONDS = 1200
MAX_GROWTH = 1.15
REPLAN_AFTER = 4
# Entries of the long vectors, which take 4 MB.
LONG = 500_000
# The cluster halves and doubles once in so many episodes.
HALVING_EVERY = 12
# An update multiplies the matrix by one of these.
SCALES = (1, 2, 3)


@dataclass
class Outcome:
    seconds: list[float] = field(default_factory=list)
    wrong: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    faults: Counter = field(default_factory=Counter)
    # Summed over the master's lives: workers set aside, plans changed, rounds shared, updates.
    counts: Counter = field(default_factory=Counter)
    # Sampled from a master and a worker that are never restarted in between.
    samples: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    def count(self, master):
        alone = master.metric("polylin_batch_solves_bucket", le="1.0")
        self.counts["shared"] += int(master.metric("polylin_batch_solves_count") - alone)
        self.counts["caught"] += int(master.metric("polylin_worker_faults_total"))
        self.counts["replans"] += int(master.metric("polylin_replans_total"))

    def sample(self, name, service):
        process = psutil.Process(service.pid)
        self.samples[f"{name}'s memory"].append(process.memory_info().rss)
        self.samples[f"{name}'s descriptors"].append(process.num_fds())

    def growth(self, name):
        """Return the least sample of the first third, and that of the last third.

        A leak raises this floor. Above it, a worker's memory swings by a third with the shards
        that it holds and the buffers that it has just freed.
        """
        samples = self.samples[name]
        third = max(1, len(samples) // 3)
        return min(samples[:third]), min(samples[-third:])

    def problems(self):
        grown = [n for n in self.samples if self.growth(n)[1] > MAX_GROWTH * self.growth(n)[0]]
        unseen = [f"the count of {name!r} is 0" for name, n in self.counts.items() if not n]
        return self.wrong + self.failed + unseen + [f"the {name} grew" for name in grown]


def register(client, counts):
    """Jobs, each of which solves for a random y and tells whether the answer is right."""
    a, dense, mesh = gallery.contraction(200), gallery.dense(150), gallery.poisson(16)
    plan = {"stragglers": STRAGGLERS, "workers": WORKERS - 1}
    steps = client.preprocess(polylin.Iteration(a), scheme="polylin", depth=3, **plan)

    def exact(random):
        # No residual stands behind these answers, so only the check of each round protects them.
        y = random.standard_normal(200)
        x = steps.solve(y, iterations=10, timeout=TIMEOUT).x
        return relative_error(x, plain_steps(a, 0 * y, y, [1] * 10)) < 1e-9

    def to_tolerance(matrix, problem, verify="auto", **options):
        system = client.preprocess(problem, **plan, **options)

        def job(random):
            y = random.standard_normal((matrix.shape[0], random.integers(1, 4)))
            x = system.solve(y, timeout=TIMEOUT, verify=verify).x
            return true_residual(matrix, x, y) <= 1e-8

        return job

    kernel, links = gallery.kernel(150, 0.3)[:], gallery.graph(200, 3000)
    sweeps = client.preprocess(polylin.PageRank(links, method="sweeps"), **plan)

    def ranks(random):
        y = random.dirichlet(np.ones(200), random.integers(1, 4)).T
        x = sweeps.solve(y, timeout=TIMEOUT).x
        moved = 0.85 * links.T @ (x / np.maximum(links.sum(axis=1), 1)[:, None])
        return abs(moved + (1 - moved.sum(axis=0)) * y - x).sum(axis=0).max() <= 1.001e-8

    halves = client.preprocess(polylin.Iteration(sparse.eye_array(LONG) / 2), depth=2, **plan)

    def long(random):
        y = random.standard_normal(LONG)
        return relative_error(halves.solve(y, iterations=2, timeout=TIMEOUT).x, 1.5 * y) < 1e-12

    def fleeting(random):
        matrix = (1 + random.random()) * (mesh if random.integers(2) else dense)
        y = random.standard_normal(matrix.shape[0])
        with client.preprocess(matrix, stragglers=STRAGGLERS, timeout=TIMEOUT) as system:
            return true_residual(matrix, system.solve(y, timeout=TIMEOUT).x, y) <= 1e-8

    def changing(method, matrix):
        """Jobs on a system whose values change: one updates it, and one solves meanwhile."""
        system, updating = (
            client.preprocess(polylin.Linear(matrix, method), **plan),
            threading.Lock(),
        )

        def solves_for(scales, random):
            y, trans = random.standard_normal(matrix.shape[0]), str(random.choice(["N", "T"]))
            x = system.solve(y, trans=trans, timeout=TIMEOUT).x
            own = matrix.T if trans == "T" else matrix
            return min(true_residual(scale * own, x, y) for scale in scales) <= 1e-8

        def update(random):
            if not updating.acquire(blocking=False):
                return solves_for(SCALES, random)
            with contextlib.ExitStack() as stack:
                stack.callback(updating.release)
                system.update((scale := random.choice(SCALES)) * matrix, timeout=TIMEOUT)
                counts["updates"] += 1
                return solves_for([scale], random)

        return {f"update {method}": update, f"changing {method}": partial(solves_for, SCALES)}

    return {
        **changing("direct", gallery.convection(80)),
        **changing("jacobi", gallery.convection(10)),
        "long": long,
        "fleeting": fleeting,
        "exact": exact,
        "sweeps": ranks,
        "low-rank": to_tolerance(kernel, polylin.Linear(kernel, "low-rank"), "sketch"),
        "coded": to_tolerance(dense, dense, scheme="polylin", depth=2),
        "inverse": to_tolerance(dense, polylin.Linear(dense, "inverse"), scheme="polylin"),
        "sparse": to_tolerance(mesh, mesh, scheme="replicated", depth=8),
        "direct": to_tolerance(mesh, polylin.Linear(mesh, "direct"), parts=2),
        "schwarz": to_tolerance(mesh, polylin.Linear(mesh, "schwarz"), parts=2),
        "multigrid": to_tolerance(mesh, polylin.Linear(mesh, "multigrid")),
    }


def strike(victims, kinds, seconds):
    for worker, kind in zip(victims, kinds, strict=True):
        if kind == "kill":
            worker.kill()
        elif kind == "freeze":
            os.kill(worker.pid, signal.SIGSTOP)
        else:
            worker.behave(kind)
    time.sleep(seconds)
    for worker, kind in zip(victims, kinds, strict=True):
        worker.behave("honest")
        worker.restart() if kind == "kill" else os.kill(worker.pid, signal.SIGCONT)


def strike_master(kind, leader, standby):
    """Return the leader and the standby after the fault."""
    if kind == "master kill":
        standby.kill()
        leader.restart()
        return leader, standby.restart()
    if kind == "takeover":
        leader.kill()
    with frozen(leader.pid) if kind == "frozen master" else contextlib.nullcontext():
        eventually(lambda: standby.metric("polylin_master_leading"))
    assert leader.process.wait(30) == (3 if kind == "frozen master" else -signal.SIGKILL)
    return standby, leader.restart()


def halve(victims, standing):
    for worker in victims:
        worker.kill()
    time.sleep(REPLAN_AFTER + 2)
    eventually(lambda: all(info.redundancy >= 0 for info in standing()))
    for worker in victims:
        worker.start()
    for worker in victims:
        worker.ready()


def run(folder, seed, solves, episodes):
    """Go on until both counts are reached. The master is killed only in the first half."""
    outcome, done, random = Outcome(), threading.Event(), np.random.default_rng(seed)
    with Stack(folder) as stack, ThreadPoolExecutor(CLIENTS) as threads:
        workers = stack.workers(WORKERS - TIGHT_WORKERS, misbehaving=True)
        workers += stack.workers(TIGHT_WORKERS, "--total-memory", TIGHT_MEMORY, misbehaving=True)
        flags = ("--quarantine", 1, "--replan-after", REPLAN_AFTER, "--standby")
        master, standby = (stack.master(workers, *flags) for _ in range(2))
        client = stack.connect(master, standby)
        client.wait_for_workers(WORKERS)
        jobs, deadline = register(client, outcome.counts), time.monotonic() + MAX_SECONDS

        names = {info.name for info in client.systems()}

        def standing():
            return [info for info in client.systems() if info.name in names]

        def keep_solving(index):
            own = np.random.default_rng([seed, index])
            while not done.is_set() and time.monotonic() < deadline:
                name, start = own.choice(list(jobs)), time.monotonic()
                try:
                    if not jobs[name](own):
                        outcome.wrong.append(f"{name}: a wrong answer")
                except polylin.PolyLinError as error:
                    outcome.failed.append(f"{name}: {error!r}")
                outcome.seconds.append(time.monotonic() - start)

        clients = [threads.submit(keep_solving, index) for index in range(CLIENTS)]
        episode, deck, master_faults = 0, [], itertools.cycle(MASTER_FAULTS)
        try:
            while episode < episodes or len(outcome.seconds) < solves:
                assert time.monotonic() < deadline, "the run is past its time"
                deck = deck or random.permutation(WORKER_FAULTS).tolist()
                kinds = [deck.pop() for _ in range(STRAGGLERS)]
                # Worker 0 is never killed, so that its memory can be followed.
                chosen = random.choice(range("kill" in kinds, WORKERS), STRAGGLERS, replace=False)
                # Now and then for long enough that a frozen worker is declared lost.
                seconds = 9 if "freeze" in kinds and episode % 4 == 3 else random.uniform(0.5, 2)
                strike([workers[index] for index in chosen], kinds, seconds)
                outcome.faults.update(kinds)
                if episode < episodes / 2 and episode % min(3, episodes // 3) == 0:
                    outcome.count(master)
                    kind = next(master_faults)
                    master, standby = strike_master(kind, master, standby)
                    outcome.faults[kind] += 1
                if episode % HALVING_EVERY == 2:
                    # The last victims may still be set aside, which would leave too few for a plan.
                    eventually(lambda: all(w.state in ("alive", "slow") for w in client.workers()))
                    chosen = random.choice(range(1, WORKERS), WORKERS // 2, replace=False)
                    halve([workers[index] for index in chosen], standing)
                    outcome.faults["halving"] += 1
                eventually(lambda: all(info.state == "ready" for info in standing()), TIMEOUT)
                episode += 1
                if episode > episodes // 2:
                    outcome.sample("master", master)
                    outcome.sample("worker", workers[0])
        finally:
            done.set()
        for each in clients:
            each.result()
        outcome.count(master)
    return outcome
