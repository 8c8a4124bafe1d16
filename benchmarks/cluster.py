"""PolyLin as a contender: real processes, driven through the public client."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import RTOL, STEPS, Array
from benchmarks.conditions import kill
from benchmarks.contender import CannotFinish, Contender
from benchmarks.processes import Children, first_line, python
from polylin_common.errors import PolyLinError

WORKERS = 8
FIXED = "fixed plan"
POLYLIN = "PolyLin"


class Cluster(Children):
    """Started by hand and not by `polylin.local`, so that a proxy can stand before each worker."""

    def __init__(
        self,
        bench: Bench,
        workers: int = WORKERS,
        round_trip: float = 0,
        own_cores: bool = False,
        env: Mapping[str, str] | None = None,
        flags: Sequence[str] = (),
        master_memory: int | None = None,
    ) -> None:
        """`env` is added to the environment of the services, and `flags` to the master's.

        With `master_memory`, the master runs as in a container of that size, and keeps its state.
        """
        super().__init__()
        self._env = env
        bench.push(self)
        self._log = self.enter_context((bench.scratch / "cluster.log").open("a+"))
        self.pids: dict[str, int] = {}
        # A few at a time, so that none misses its deadline on a machine with few cores.
        while missing := min(workers - len(self.pids), WORKERS):
            batch = [self._service("worker") for _ in range(missing)]
            self.pids |= {self._address(worker): worker.pid for worker in batch}
        if own_cores:
            bench.quotas.hold(self.pids.values())
        if round_trip:
            ports = [address.rpartition(":")[2] for address in self.pids]
            proxy = self.start(python("benchmarks.proxy", round_trip, *ports))
            fronts = [f"127.0.0.1:{port}" for port in first_line(proxy).split()]
            self.pids = dict(zip(fronts, self.pids.values(), strict=True))
        # A repair in mid-run would change the plan that is being measured.
        self._flags = ["--workers", ",".join(self.pids), "--metrics", "off", "--no-replan", *flags]
        self._container: list[str] = []
        if master_memory:
            self._container = bench.quotas.container(master_memory)
            state = self.enter_context(tempfile.TemporaryDirectory(dir=bench.scratch))
            self._flags += ["--state-dir", state]
        self.address = "127.0.0.1:0"
        self._start_master()
        self.client = self.enter_context(polylin.connect(self.address))
        self.client.wait_for_workers(workers)

    def _start_master(self) -> None:
        self._master = self._service(
            "master", *self._flags, listen=self.address, within=self._container
        )
        self.master_pid, self.address = self._master.pid, self._address(self._master)

    def restart_master(self) -> None:
        self._master.kill()
        self._master.wait()
        self._start_master()

    def _service(
        self, *arguments: str, listen: str = "127.0.0.1:0", within: Sequence[str] = ()
    ) -> subprocess.Popen[str]:
        command = python("polylin", *arguments, "--listen", listen, "--parent-pid", os.getpid())
        return self.start([*within, *command], self._env, stderr=self._log)

    def _address(self, service: subprocess.Popen[str]) -> str:
        try:
            return json.loads(first_line(service))["address"]
        except RuntimeError as error:
            self._log.seek(0)
            error.add_note(self._log.read()[-2000:])
            raise

    def holders(self, system: str) -> list[int]:
        """The pids of the workers that have a shard of the system now."""
        return sorted(
            self.pids[worker.address]
            for worker in self.client.workers()
            if any(shard.startswith(f"{system}/") for shard in worker.shards)
        )

    def kill_one(self, field: Sequence["Ours"]) -> None:
        """Kill a worker of the first contender, the one that most of the others use too."""
        uses = Counter(pid for each in field for pid in each.pids())
        kill(max(field[0].pids(), key=uses.__getitem__))
        # Spares take over the slots meanwhile. That copy is paid once, and not by every solve.
        before = None
        for _ in range(10):
            time.sleep(1.5)
            now = [each.pids() for each in field]
            if now == before:
                return
            before = now


@contextlib.contextmanager
def _recorded_failures() -> Iterator[None]:
    try:
        yield
    except PolyLinError as error:
        # The class alone: messages name addresses, and the results are published.
        print(f"  {error}")
        raise CannotFinish(type(error).__name__) from None


class Ours(Contender):
    """One plan for one problem. It runs exactly `steps` steps, or with None to the tolerance."""

    adapts = True

    def __init__(
        self,
        name: str,
        cluster: Cluster,
        problem: Any,
        y: Array,
        steps: int | None = STEPS,
        family: str = "",
        **plan: Any,
    ) -> None:
        super().__init__(name, family)
        self.cluster, self._y, self.system = cluster, y, None
        self._problem, self._plan = problem, plan | {"iterations": steps}
        self._stop = {"iterations": steps} if steps else {"rtol": RTOL}

    def set_up(self) -> None:
        with _recorded_failures():
            self.system = self.cluster.client.preprocess(self._problem, **self._plan)
        plan = self.system.plan
        self.facts |= {
            "method": self.system.info.problem.method,
            "plan": str(plan),
            "parts": plan.parts,
            "shard_bytes": plan.shard_bytes,
            "total_shard_bytes": plan.total_shard_bytes,
        }

    def solve(self, limit: float) -> Array:
        return self.solve_for(self._y, limit)

    def release(self) -> None:
        self.system.drop()

    def solve_for(self, y: Array, limit: float) -> Array:
        with _recorded_failures():
            result = self.system.solve(y, timeout=limit, **self._stop)
        self.facts |= {"rounds": result.rounds, "iterations": result.iterations}
        return result.x

    def pids(self) -> list[int]:
        if self.system is None:
            return sorted(self.cluster.pids.values())
        return self.cluster.holders(self.system.name)


class Reusing(Contender):
    """Another contender's system with other right-hand sides, each solved in its own call."""

    adapts = True

    def __init__(self, name: str, owner: Ours, *ys: Array) -> None:
        super().__init__(name)
        self._owner, self._ys = owner, ys

    def set_up(self) -> None:
        if self._owner.system is None:
            self._owner.set_up()

    def solve(self, limit: float) -> list[Array]:
        return [self._owner.solve_for(y, limit) for y in self._ys]

    def answer(self, solved: list[Array]) -> Array:
        self.facts["plan"] = self._owner.facts["plan"]
        return np.column_stack(solved)


def fixed_plans(cluster: Cluster, problem: Any, y: Array) -> list[Ours]:
    """What a user might pick by hand for the dense job, and so what `auto` must keep up with."""
    plans = {
        **{f"polylin, depth {d}": {"scheme": "polylin", "depth": d} for d in (1, 2, 3)},
        **{
            f"replicated, {parts} parts": {"scheme": "replicated", "depth": 1, "parts": parts}
            for parts in (2, 4)
        },
        f"replicated, depth {STEPS}": {"scheme": "replicated", "depth": STEPS},
        "baseline": {"scheme": "baseline"},
    }
    return [Ours(name, cluster, problem, y, family=FIXED, **plan) for name, plan in plans.items()]
