"""What running either service takes: ports, health, reflection, metrics and a clean stop."""

import asyncio
import contextlib
import errno
import gc
import json
import logging
import os
import signal
import socket
import sys
from collections.abc import AsyncIterator, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import (
    CollectorRegistry,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)

from polylin_common import machine
from polylin_common.errors import InvalidInput
from polylin_common.rpc import add_service, join_address, server_options, split_address
from polylin_common.security import Security, TokenGuard

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Endpoints:
    """Where a service listens, and for whom."""

    listen: str
    metrics: str | None = None
    # A plaintext port with the health service alone, for probes that cannot speak TLS.
    health: str | None = None
    security: Security = field(default_factory=Security)
    insecure: bool = False
    # The process that started this one. It is told the ports, and its end is the service's.
    parent_pid: int | None = None


@dataclass(frozen=True)
class Serving:
    port: int
    # Set when the process should stop.
    stop: asyncio.Event


@contextlib.asynccontextmanager
async def serving(
    service: Any,
    servicer: object,
    default_port: int,
    endpoints: Endpoints,
    registry: CollectorRegistry,
    patience: int = 60,
    tokens: Mapping[str, str | None] | None = None,
) -> AsyncIterator[Serving]:
    """Serve for the length of the block.

    A silent caller is given up after `patience` seconds. `tokens` names the methods that demand
    some other token than the service's.
    """
    # What exists by now lasts, so collections need not look at it.
    gc.freeze()
    machine.keep_freed_buffers()
    name, security = service.full_name, endpoints.security
    host, port = split_address(endpoints.listen, default_port)
    if not endpoints.insecure:
        security.require_for(host)
    others = {f"/{name}/{method}": token for method, token in (tokens or {}).items()}
    guards = [TokenGuard(security.token, others)] if security.token or any(others.values()) else []
    server = grpc.aio.server(options=server_options(patience), interceptors=guards)
    add_service(service, servicer, server)
    reflection.enable_server_reflection(
        [name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    address = _bind(server, host, port, security.server_credentials())

    servers = [server]
    if endpoints.health:
        servers.append(grpc.aio.server(options=server_options(patience)))
        _bind(servers[-1], *split_address(endpoints.health, 0), None)
    metrics = _export(endpoints.metrics, registry) if endpoints.metrics else None
    status = health.aio.HealthServicer()
    for known in ("", name):
        await status.set(known, health_pb2.HealthCheckResponse.SERVING)

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    for each in servers:
        health_pb2_grpc.add_HealthServicer_to_server(status, each)
        await each.start()
    log.info("%s listens on %s; metrics: %s", name, address, metrics or "off")
    watcher = None
    if endpoints.parent_pid:
        machine.wake_when_orphaned()
        watcher = asyncio.create_task(_follow_parent(endpoints.parent_pid, stop))
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps({"address": address, "metrics": metrics}), flush=True)
    try:
        yield Serving(split_address(address, 0)[1], stop)
    finally:
        if watcher:
            watcher.cancel()
        await status.enter_graceful_shutdown()
        # No grace: streams never end by themselves, and callers repeat what was cut short.
        await asyncio.gather(*(each.stop(None) for each in servers))
        log.info("stopped")


def run(service: Coroutine[Any, Any, None]) -> NoReturn:
    """Run a service as the whole of this process."""
    import uvloop

    uvloop.new_event_loop().run_until_complete(service)
    # A thread may be deep in a factorization that nobody wants now, and cannot be interrupted.
    logging.shutdown()
    sys.stdout.flush()
    os._exit(0)


def _bind(
    server: grpc.aio.Server, host: str, port: int, credentials: grpc.ServerCredentials | None
) -> str:
    address = join_address(host, port)
    try:
        require_free(host, port)
        if credentials is None:
            return join_address(host, server.add_insecure_port(address))
        return join_address(host, server.add_secure_port(address, credentials))
    except (RuntimeError, OSError, UnicodeError):
        raise InvalidInput(
            f"cannot listen on {address}: the port is taken, or the host is not this machine"
        ) from None


def require_free(host: str, port: int) -> None:
    """gRPC is content with any one address of a name, and callers would reach a stranger."""
    for family, kind, _, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        try:
            with socket.socket(family, kind) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(address)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise


def _export(address: str, registry: CollectorRegistry) -> str:
    host, port = split_address(address, 0)
    ProcessCollector(registry=registry)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    try:
        # To gRPC, 0.0.0.0 means both families.
        both = host == "0.0.0.0" and _is_dual_stack()
        server, _ = start_http_server(port, "::" if both else host, registry)
    except OSError as error:
        raise InvalidInput(
            f"cannot serve metrics on {address}: {error.strerror}; "
            "give --metrics another address, or 'off'"
        ) from None
    return join_address(host, server.server_port)


def _is_dual_stack() -> bool:
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
        return not probe.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY)
    return False


async def _follow_parent(parent_pid: int, stop: asyncio.Event) -> None:
    while os.getppid() == parent_pid:
        await asyncio.sleep(0.5)
    stop.set()
