"""How long a client waits for its next answer when the leading master is killed or frozen."""

import json
import os
import signal
import subprocess
import tempfile
import time

import polylin
from benchmarks.bench import Bench
from benchmarks.checks import right_hand_side, solves
from benchmarks.conditions import QUIET
from benchmarks.processes import Children, first_line, python
from benchmarks.results import Row, Rows, Target
from benchmarks.tables import TIME, listing

WORKERS = 4
KILLED, FROZEN = "the leader is killed", "the leader is frozen"
STANDBY, RESTART = "a standby", "a restart at once"
# For each case and contender: the signal, and the number of samples.
FAULTS = {
    (KILLED, STANDBY): (signal.SIGKILL, 9),
    (KILLED, RESTART): (signal.SIGKILL, 9),
    (FROZEN, STANDBY): (signal.SIGSTOP, 3),
}
# The last master to start has finished its imports after this long.
REST_SECONDS = 2.0


class Masters(Children):
    """One or two masters on one state directory, with workers that have joined them."""

    def __init__(self, bench: Bench, count: int) -> None:
        super().__init__()
        self._state = self.enter_context(tempfile.TemporaryDirectory(dir=bench.scratch))
        # By address. The first one leads.
        self._running = dict(self._master("127.0.0.1:0") for _ in range(count))
        addresses = ",".join(self._running)
        for _ in range(WORKERS):
            self._service("worker", "--join", addresses, "--listen", "127.0.0.1:0")
        self.client = self.enter_context(polylin.connect(addresses))
        self.client.wait_for_workers(WORKERS)

    def strike_leader(self, number: signal.Signals) -> None:
        next(iter(self._running.values())).send_signal(number)

    def replace_leader(self) -> None:
        address = next(iter(self._running))
        with self._running.pop(address) as old:
            old.kill()
        self._running[address] = self._master(address)[1]

    def _master(self, listen: str) -> tuple[str, subprocess.Popen[str]]:
        flags = ["--standby", "--state-dir", self._state, "--listen", listen, "--metrics", "off"]
        master = self._service("master", *flags)
        return json.loads(first_line(master))["address"], master

    def _service(self, *arguments: str) -> subprocess.Popen[str]:
        command = python("polylin", *arguments, "--parent-pid", os.getpid())
        return self.start(command, stderr=subprocess.DEVNULL)


def run(bench: Bench) -> None:
    matrix = polylin.gallery.convection(bench.size(400, 40))
    y = right_hand_side(matrix.shape[0])
    check = solves(matrix, y)
    for (case, contender), (number, samples) in FAULTS.items():
        if not (bench.wants_problem(case) and bench.wants_contender(contender)):
            continue
        row = Row(case, QUIET.name, contender)
        with Masters(bench, 2 if contender == STANDBY else 1) as masters:
            system = masters.client.preprocess(polylin.Linear(matrix, "direct"))
            for _ in range(bench.options.repeats or bench.size(samples, 1)):
                time.sleep(REST_SECONDS)
                start = time.perf_counter()
                masters.strike_leader(number)
                if contender == RESTART:
                    masters.replace_leader()
                x = system.solve(y).x
                row.seconds.append(round(time.perf_counter() - start, 6))
                check(x)
                if contender == STANDBY:
                    masters.replace_leader()
        bench.record(row)


def tables(rows: Rows) -> str:
    return listing(rows, TIME)


def targets(rows: Rows) -> list[Target]:
    row = rows.where(case=KILLED).best(STANDBY)
    return [
        Target("takeover", "the longest wait after a kill", row and row.tail, "at most", 3, " s")
    ]
