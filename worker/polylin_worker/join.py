"""Asking a master to dial this worker, for as long as the worker runs."""

import asyncio
import logging
import random

import grpc

from polylin_common.rpc import WORKER_PORT, ConnectionLost, error_from, open_channel, split_address
from polylin_common.security import Security, is_loopback
from polylin_common.service import require_free
from polylin_proto.v1.solver_pb2 import JoinRequest
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from polylin_worker.owner import JOINED_ONLY, Owner

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
PATIENCE_SECONDS = 15


def listening_for(master: str) -> str:
    """Where that master can reach a worker. Several on one machine each find a port."""
    host = "127.0.0.1" if is_loopback(split_address(master, 0)[0]) else "0.0.0.0"
    try:
        require_free(host, WORKER_PORT)
    except OSError:
        return f"{host}:0"
    return f"{host}:{WORKER_PORT}"


async def join(master: str, security: Security, port: int, worker_id: str, owner: Owner) -> None:
    """This outlasts a master that is away, and ends only if the master refuses."""
    request, last = JoinRequest(port=port, worker_id=worker_id), ""
    while True:
        try:
            async with open_channel(grpc.aio, master, security, PATIENCE_SECONDS) as channel:
                async for news in SolverStub(channel).Join(request, metadata=security.metadata):
                    last, known, owner.joined = "", owner.joined == news.master, news.master
                    # Until it is known here, the master's calls are refused.
                    if news.detail and known and JOINED_ONLY not in news.detail:
                        log.warning("the master cannot use this worker: %s", news.detail)
                    elif not news.detail:
                        log.info("joined the master at %s", master)
        except grpc.RpcError as failure:
            error = error_from(failure, f"the master at {master}")
            if not isinstance(error, ConnectionLost):
                raise error from None
            if str(error) != last:
                hint = "; if it has TLS, check --join-tls-ca and --tls-cert" * (
                    "refused" not in str(error)
                )
                log.warning("%s%s; trying again", last := str(error), hint)
        await asyncio.sleep(RETRY_SECONDS * random.uniform(0.5, 1))
