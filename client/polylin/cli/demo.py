"""`polylin demo`."""

import contextlib
import os
import signal
import threading
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

import polylin
from polylin.bars import bar
from polylin.cli.terminal import print_table, say
from polylin_common.units import format_bytes, format_seconds

if TYPE_CHECKING:
    from polylin import Result, System

STEPS = 24


def demo(
    size: Annotated[int, typer.Option(help="Rows of the dense matrix.", min=16)] = 2400,
    workers: Annotated[int, typer.Option("--local", "--workers", help="Workers.", min=2)] = 8,
    freeze: Annotated[float, typer.Option(help="Seconds to freeze one for.", min=0, max=4)] = 2.0,
) -> None:
    """Freeze a worker, and compare the baseline with PolyLin."""
    import numpy as np

    say(
        f"{STEPS} steps of x <- A x + y, for a dense {size} x {size} A, on {workers} local workers."
    )
    a, y = polylin.gallery.contraction(size), np.ones(size)
    expected = np.zeros(size)
    for _ in range(STEPS):
        expected = a @ expected + y
    rows = []
    with bar() as show:
        show("starting the workers")
        with polylin.local(workers) as cluster:
            for scheme, depth in (("baseline", 1), ("polylin", 1), ("polylin", 2)):
                show(f"{scheme}, depth {depth}")
                system = cluster.preprocess(polylin.Iteration(a), scheme=scheme, depth=depth)
                before = _bytes_exchanged(cluster.metrics_address)
                quiet = sorted(_timed(system, y)[0] for _ in range(3))[1]
                traffic = format_bytes((_bytes_exchanged(cluster.metrics_address) - before) / 3)
                frozen, result = _timed_frozen(system, y, cluster.worker_pids[0], freeze)
                error = np.linalg.norm(result.x - expected) / np.linalg.norm(expected)
                waits = f"{system.plan.threshold} of {workers}"
                times = map(format_seconds, (quiet, frozen))
                name = "PolyLin" if scheme == "polylin" else scheme
                rows.append([name, depth, result.rounds, traffic, waits, *times, f"{error:.0e}"])
    print()
    headers = ["scheme", ">depth", ">rounds", ">exchanged", ">waits for"]
    print_table([*headers, ">all well", ">one frozen", ">error"], rows)
    print()
    say(f"One worker was stopped with SIGSTOP for up to {freeze:g} s. The baseline waits for it.")
    say("The error is that run's, against a plain NumPy loop.")
    say("Exchanged are the bytes of x in one solve, over all workers, while all is well.")


def _bytes_exchanged(metrics_address: str) -> float:
    from http.client import HTTPConnection

    with contextlib.closing(HTTPConnection(metrics_address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
    return sum(float(x.split()[-1]) for x in lines if x.startswith("polylin_round_bytes_total"))


def _timed(system: "System", y: Any) -> tuple[float, "Result"]:
    start = time.perf_counter()
    result = system.solve(y, iterations=STEPS)
    return time.perf_counter() - start, result


def _timed_frozen(system: "System", y: Any, pid: int, seconds: float) -> tuple[float, "Result"]:
    thaw = threading.Timer(seconds, os.kill, (pid, signal.SIGCONT))
    os.kill(pid, signal.SIGSTOP)
    thaw.start()
    try:
        return _timed(system, y)
    finally:
        thaw.cancel()
        os.kill(pid, signal.SIGCONT)
