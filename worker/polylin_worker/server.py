"""Running a worker."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from prometheus_client import CollectorRegistry

from polylin_common import machine
from polylin_common.rpc import BULK_PATIENCE_SECONDS, WORKER_PORT
from polylin_common.service import Endpoints, Server, first_to_end, started
from polylin_proto.v1.worker_pb2 import DESCRIPTOR
from polylin_worker.join import Masters, join
from polylin_worker.servicer import WorkerServicer

# Of the machine's memory, for shards.
MEMORY_SHARE = 0.75
# What stays outside the account: the interpreter, its libraries and gRPC's buffers.
OVERHEAD_BYTES = 160_000_000
# However much is offered for shards, vectors get this much beside them.
LEAST_VECTOR_BYTES = 16 << 20
# Each large task has a thread while it waits for its turn.
MOST_THREADS = 512


async def serve(
    endpoints: Endpoints,
    memory: int | None = None,
    threads: int = 1,
    max_vector_bytes: int = 4 << 30,
    total_memory: int | None = None,
    masters: Masters | None = None,
    drain: float = 0.0,
) -> None:
    """Serve until SIGTERM or SIGINT. `threads` tells how many BLAS was started with.

    It joins one of the `masters`, if any are given. When it is told to stop, it serves on for up to
    `drain` seconds, until its master has covered its slots.
    """
    # A diverging iteration overflows, and saying so is the master's job. Tasks inherit this.
    np.seterr(all="ignore")
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(MOST_THREADS))
    registry, limit = CollectorRegistry(), machine.memory_limit()
    if memory is None:
        memory = int(min(limit, total_memory or limit) * MEMORY_SHARE)
    total = total_memory or max(limit - OVERHEAD_BYTES, memory + LEAST_VECTOR_BYTES)
    servicer = WorkerServicer(min(memory, total), total, threads, max_vector_bytes, registry)
    servicer.owner.joined = "" if masters else None
    service = DESCRIPTOR.services_by_name["Worker"]
    async with started(service, WORKER_PORT, endpoints, registry, BULK_PATIENCE_SECONDS) as server:
        await server.serve(servicer)
        server.announce()
        duties = [
            servicer.standing.report_readiness(server),
            _until_leaving(server, servicer, drain),
        ]
        if masters:
            duties.append(join(masters, server, servicer.id, servicer.owner))
        await first_to_end(*duties)


async def _until_leaving(server: Server, servicer: WorkerServicer, drain: float) -> None:
    await server.until_stopped()
    if drain:
        # A second signal cuts the wait short.
        server.stop.clear()
        await first_to_end(servicer.standing.drain(drain), server.until_stopped())
