"""Running a worker."""

import numpy as np
from prometheus_client import CollectorRegistry

from polylin_common import machine
from polylin_common.service import Endpoints, serving
from polylin_proto.v1.worker_pb2 import DESCRIPTOR
from polylin_worker.servicer import WorkerServicer

DEFAULT_PORT = 7071
# The rest is for the interpreter, the vectors and gRPC's buffers.
MEMORY_SHARE = 0.75


async def serve(
    endpoints: Endpoints,
    memory: int | None = None,
    threads: int = 1,
    max_vector_bytes: int = 4 << 30,
) -> None:
    """Serve until SIGTERM or SIGINT. `threads` tells how many BLAS was started with."""
    # A diverging iteration overflows, and saying so is the master's job. Tasks inherit this.
    np.seterr(all="ignore")
    registry = CollectorRegistry()
    if memory is None:
        memory = int(machine.memory_limit() * MEMORY_SHARE)
    servicer = WorkerServicer(memory, threads, max_vector_bytes, registry)
    service = DESCRIPTOR.services_by_name["Worker"]
    async with serving(service, servicer, DEFAULT_PORT, endpoints, registry) as stop:
        await stop.wait()
