"""Forking services, and ending them."""

import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from typing import IO, TYPE_CHECKING, Any

from polylin_common.errors import PolyLinError

if TYPE_CHECKING:
    from polylin_common.service import Endpoints

STOP_SECONDS = 5.0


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
