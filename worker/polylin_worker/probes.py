"""What a worker measures of itself, for the master's cost model."""

import time

import numpy as np

# Large enough to leave a core's caches, as real shards do.
SHAPE = (2048, 3072)


def compute_rate() -> float:
    """Bytes of matrix multiplied per second of processor time, at best."""
    matrix, x = np.ones(SHAPE), np.ones(SHAPE[1])
    times = []
    for _ in range(3):
        start = time.thread_time(), time.perf_counter()
        matrix @ x
        # Some kernels count processor time in whole ticks.
        times.append(time.thread_time() - start[0] or time.perf_counter() - start[1])
    return matrix.nbytes / min(times)


def spin(seconds: float) -> float:
    """Keep a core busy, and return the share of that time for which this thread had it."""
    square = np.ones((128, 128))
    start, used = time.perf_counter(), time.thread_time()
    while time.perf_counter() < start + seconds:
        np.sin(square)
    return (time.thread_time() - used) / (time.perf_counter() - start)
