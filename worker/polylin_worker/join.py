"""Asking a master to dial this worker, for as long as the worker runs."""

import asyncio
import logging
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import grpc

from polylin_common.dialing import NoAnswer, dial
from polylin_common.rpc import (
    LOOPBACK_HOSTS,
    MASTER_PATIENCE_SECONDS,
    WORKER_PORT,
    ConnectionLost,
    error_from,
    join_address,
    open_channel,
    split_address,
)
from polylin_common.security import Security, is_loopback
from polylin_common.service import Server
from polylin_common.tls_advice import WORKER_FLAGS, with_advice
from polylin_proto.v1.solver_pb2 import JoinRequest
from polylin_proto.v1.solver_pb2_grpc import SolverStub
from polylin_worker.owner import JOINED_ONLY, Owner

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Masters:
    """The addresses of a master and its standbys, and the credentials for calling them."""

    addresses: Sequence[str]
    security: Security

    def listening_address(self) -> str:
        """Return where they can reach a worker, at its usual port."""
        hosts = [split_address(address, 0)[0] for address in self.addresses]
        host = "0.0.0.0"
        if all(map(is_loopback, hosts)):
            host = "::1" if "::1" in hosts else "127.0.0.1"
        return join_address(host, WORKER_PORT)


async def join(masters: Masters, server: Server, worker_id: str, owner: Owner) -> None:
    """Stay joined to whichever master leads. This ends only if that master refuses."""
    loopback = server.host if server.host in LOOPBACK_HOSTS else ""
    request = JoinRequest(port=server.port, worker_id=worker_id, loopback_host=loopback)
    security, last_failure = masters.security, ""
    while True:
        try:
            address = await asyncio.to_thread(_find_leader, masters)
            last_failure = ""
            await _stay_joined(address, security, request, owner)
        except ConnectionLost as failure:
            if str(failure) != last_failure:
                last_failure = str(failure)
                if isinstance(failure, NoAnswer):
                    failure = await asyncio.to_thread(with_advice, failure, security, WORKER_FLAGS)
                log.warning("%s; trying again", failure)
        await asyncio.sleep(RETRY_SECONDS * random.uniform(0.5, 1))


def _find_leader(masters: Masters) -> str:
    """Return the address that accepts a connection, which a standby does not."""
    connect = partial(
        open_channel, grpc, security=masters.security, patience=MASTER_PATIENCE_SECONDS
    )
    address, channel = dial(masters.addresses, connect, MASTER_PATIENCE_SECONDS)
    channel.close()
    return address


async def _stay_joined(
    address: str, security: Security, request: JoinRequest, owner: Owner
) -> None:
    try:
        async with open_channel(grpc.aio, address, security, MASTER_PATIENCE_SECONDS) as channel:
            async for news in SolverStub(channel).Join(request, metadata=security.metadata):
                known = owner.joined == news.master
                owner.join(news.master)
                # Until it is known here, the master's calls are refused.
                if news.detail and known and JOINED_ONLY not in news.detail:
                    log.warning("the master cannot use this worker: %s", news.detail)
                elif not news.detail:
                    log.info("joined the master at %s", address)
    except grpc.RpcError as failure:
        raise error_from(failure, f"the master at {address}") from None
