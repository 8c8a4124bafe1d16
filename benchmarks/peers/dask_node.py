"""The processes of a Dask cluster: `scheduler`, `worker SCHEDULER` or `driver SCHEDULER ...`."""

import asyncio
import logging
import sys
from itertools import pairwise
from multiprocessing.connection import Client as connect

import dask
import numpy as np
from distributed import Client, Scheduler, Worker

from benchmarks.checks import STEPS, Array

# Given no host, Dask looks for the route to a public address and listens on every interface.
LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # The cluster is stopped between its samples, and must not take that for a failure.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "1h",
}


class Rows:
    """An actor with some rows of A. Coroutines spare each call a hop to another thread."""

    def __init__(self, path: str, rows: slice) -> None:
        self.rows = np.array(np.load(path, mmap_mode="r")[rows])

    async def multiply(self, x: Array) -> Array:
        return self.rows @ x


async def scheduler() -> None:
    async with Scheduler(port=0, **LOOPBACK) as node:
        print(node.address, flush=True)
        await node.finished()


async def worker(address: str) -> None:
    async with Worker(address, nthreads=1, memory_limit=0, **LOOPBACK) as node:
        print(node.address, flush=True)
        await node.finished()


async def driver(address: str, harness: str, path: str, *workers: str) -> None:
    size = len(np.load(path, mmap_mode="r"))
    bounds = [size * part // len(workers) for part in range(len(workers) + 1)]
    async with Client(address, asynchronous=True) as client:
        actors = [
            await client.submit(Rows, path, slice(*pair), actor=True, workers=[name])
            for name, pair in zip(workers, pairwise(bounds), strict=True)
        ]
        link = connect(harness)
        link.send({"rank": 0, "version": dask.__version__})
        while True:
            try:
                y = np.frombuffer((await asyncio.to_thread(link.recv))["y"])
            except EOFError:
                return
            x = np.zeros_like(y)
            try:
                for _ in range(STEPS):
                    x = np.concatenate(await asyncio.gather(*(a.multiply(x) for a in actors))) + y
            except Exception as error:
                link.send({"failure": f"an actor was lost ({type(error).__name__})"})
            else:
                link.send({"x": x.tobytes()})


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    dask.config.set(SETTINGS)
    role = {"scheduler": scheduler, "worker": worker, "driver": driver}[sys.argv[1]]
    asyncio.run(role(*sys.argv[2:]))
