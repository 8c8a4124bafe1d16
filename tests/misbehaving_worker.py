"""The real worker, made to misbehave as the file named by $MOOD_FILE says."""

import asyncio
import os
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["GRPC_VERBOSITY"] = "NONE"

import numpy as np
from audited import main

from polylin_common import machine
from polylin_worker import probes, servicer
from polylin_worker.session import Session

honest_run, honest_answer = Session.run, servicer.WorkerServicer._answer
honest_receive = servicer._receive_shard


def mood():
    return Path(os.environ["MOOD_FILE"]).read_text()


def run(self, solve, shard, arrays):
    x, seconds = honest_run(self, solve, shard, arrays)
    deadline = time.monotonic() + 60
    while mood() == "busy" and time.monotonic() < deadline:
        np.ones((300, 300)) @ np.ones((300, 300))
    while mood() == "hang" and time.monotonic() < deadline:
        time.sleep(0.05)
    match mood():
        case "nan":
            x[0] = np.nan
        case "shape":
            x = x[1:]
        case "lie":
            x[len(x) // 2] += 1e-4 * (np.abs(x).max() + np.abs(arrays.get("x", 0)).max())
        case "slow" | "deaf and slow":
            time.sleep(0.15)
    return x, seconds


class Echo:
    """Sends each reply twice, and the one before it once more."""

    previous = ()

    def __init__(self, stream):
        self._stream = stream

    def __getattr__(self, name):
        return getattr(self._stream, name)

    async def write(self, messages):
        messages = list(messages)
        await self._stream.write([*Echo.previous, *messages, *messages])
        Echo.previous = messages


async def answer(self, session, frame, stream):
    await honest_answer(self, session, frame, Echo(stream) if mood() == "echo" else stream)


async def receive_shard(*arguments):
    while "deaf" in mood():
        await asyncio.sleep(0.02)
    return await honest_receive(*arguments)


class Digest:
    def __init__(self, real=servicer.xxhash.xxh3_64):
        self._real = real()
        self.update = self._real.update

    def intdigest(self):
        return self._real.intdigest() ^ (mood() == "corrupt")


Session.run = run
probes.compute_rate = lambda real=probes.compute_rate: 1e7 if mood() == "weak" else real()
machine.cores = lambda real=machine.cores: 64 if mood() == "weak" else real()
servicer._receive_shard = receive_shard
servicer.WorkerServicer._answer = answer
servicer.xxhash.xxh3_64 = Digest
# So that waiting in `run` never blocks the event loop.
servicer.INLINE_BYTES = 0
main()
