"""The process behind a local cluster. It imports the libraries once, and forks each service.

That is safe because it only imports gRPC, and never starts it. It prints the ports as JSON, and
ends the services when it gets SIGTERM or its own parent is gone.
"""

import contextlib
import gc
import importlib
import json
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from polylin_common import machine
from polylin_common.errors import PolyLinError

if TYPE_CHECKING:
    from polylin_common.service import Endpoints

STOP_SECONDS = 5.0
# The workers together may fill this share of the machine's memory with shards.
MEMORY_SHARE = 0.6


class Children:
    def __init__(self) -> None:
        from polylin_common.security import Security

        self.security = Security(os.environ["POLYLIN_TOKEN"])
        self.alive: list[int] = []

    def start(
        self, serve: Callable[["Endpoints"], Coroutine[Any, Any, None]], metrics: str | None
    ) -> tuple[int, IO[str]]:
        """Its process id, and the pipe on which it tells its ports."""
        from polylin_common.service import Endpoints, run

        endpoints = Endpoints(
            "127.0.0.1:0", metrics, security=self.security, parent_pid=os.getpid()
        )
        reading, writing = os.pipe()
        # From now on there is something to end first, so `main` takes the signal when it is ready.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        # The collector would write to every object, and so copy the pages that are shared.
        gc.freeze()
        if not (pid := os.fork()):
            try:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
                os.dup2(writing, sys.stdout.fileno())
                gc.enable()
                run(serve(endpoints))
            except PolyLinError as error:
                print(error, file=sys.stderr, flush=True)
            except BaseException:
                logging.exception("the service failed")
            finally:
                os._exit(1)
        os.close(writing)
        self.alive.append(pid)
        return pid, os.fdopen(reading)

    def reap(self) -> None:
        self.alive = [pid for pid in self.alive if not os.waitpid(pid, os.WNOHANG)[0]]

    def end(self) -> None:
        for numbers in ((signal.SIGTERM, signal.SIGCONT), (signal.SIGKILL,)):
            for pid in self.alive:
                for number in numbers:
                    os.kill(pid, number)
            deadline = time.monotonic() + STOP_SECONDS
            while self.alive and time.monotonic() < deadline:
                time.sleep(0.002)
                self.reap()


def _ports(pid: int, pipe: IO[str]) -> dict[str, Any]:
    with pipe:
        if not (line := pipe.readline()):
            sys.exit(1)
    return {"pid": pid, **json.loads(line)}


def _start(children: Children, count: int, memory: int | None, state_dir: str | None) -> None:
    from polylin_worker import server as worker

    # A worker would import this with its first sparse shard.
    importlib.import_module("scipy.sparse.linalg")
    memory = memory or int(machine.memory_limit() * MEMORY_SHARE / max(1, count))
    started = [children.start(partial(worker.serve, memory=memory), None) for _ in range(count)]

    from polylin_master import server as master

    workers = [_ports(*each) for each in started]
    addresses, folder = [each["address"] for each in workers], state_dir and Path(state_dir)
    serve = partial(
        master.serve, workers=addresses, state_dir=folder or None, worker_security=children.security
    )
    found = {"master": _ports(*children.start(serve, "127.0.0.1:0")), "workers": workers}
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), json.dumps(found).encode() + b"\n")


def main(parent: int, *cluster: Any) -> None:
    machine.use_blas_threads(1)
    logging.basicConfig(level=logging.ERROR)
    gc.disable()
    children = Children()
    try:
        _start(children, *cluster)
        while os.getppid() == parent and not signal.sigtimedwait([signal.SIGTERM], 0.2):
            children.reap()
    except Exception:
        logging.exception("the launcher failed")
    finally:
        children.end()
        os._exit(0)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
