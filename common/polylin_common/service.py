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
from collections.abc import AsyncIterator, Coroutine, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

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
from polylin_common.errors import InvalidInput, PolyLinError
from polylin_common.rpc import add_service, join_address, server_options, split_address
from polylin_common.security import Security, TokenGuard

log = logging.getLogger(__name__)
T = TypeVar("T")

_SERVING = health_pb2.HealthCheckResponse.SERVING
_NOT_SERVING = health_pb2.HealthCheckResponse.NOT_SERVING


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
    # True if any free port will do when the one in `listen` is taken.
    or_any_port: bool = False


class Server:
    """A server is the ports of one service: its own, and those for probes and for metrics.

    Its own port refuses connections until `serve` is called, so callers pass a standby master by.
    """

    def __init__(self, service: Any, default_port: int, endpoints: Endpoints, patience: int):
        self._service, self._endpoints = service, endpoints
        self._options = server_options(patience)
        self.host, self.port = split_address(endpoints.listen, default_port)
        if not endpoints.insecure:
            endpoints.security.require_for(self.host)
        self._credentials = endpoints.security.server_credentials()
        # Set when the process is told to stop.
        self.stop = asyncio.Event()
        self._health = health.aio.HealthServicer()
        self._servers: list[grpc.aio.Server] = []
        self._reservation = contextlib.ExitStack()
        self._metrics: str | None = None
        self._announced = False

    async def start(self, registry: CollectorRegistry) -> None:
        """Reserve the service's port, and begin to answer probes and scrapes."""
        endpoints = self._endpoints
        if not endpoints.or_any_port:
            with _listening_on(self.host, self.port):
                self.port = self._reservation.enter_context(_reserved(self.host, self.port))
        if endpoints.metrics:
            self._metrics = _export(endpoints.metrics, registry)
        await self._health.set(self._service.full_name, _NOT_SERVING)
        await self.set_ready(False)
        if endpoints.health:
            probes = grpc.aio.server(options=self._options)
            _bind(probes, *split_address(endpoints.health, 0), None)
            await self._open(probes)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop.set)

    async def serve(self, servicer: object, tokens: Mapping[str, str | None] | None = None) -> None:
        """Open the service's port. `tokens` has the methods that demand a token of their own."""
        name, token = self._service.full_name, self._endpoints.security.token
        others = {f"/{name}/{method}": other for method, other in (tokens or {}).items()}
        guards = [TokenGuard(token, others)] if token or any(others.values()) else []
        server = grpc.aio.server(options=self._options, interceptors=guards)
        add_service(self._service, servicer, server)
        names = [name, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, server)
        self._reservation.close()
        try:
            self.port = _bind(server, self.host, self.port, self._credentials)
        except InvalidInput:
            # Only binding tells, since another service may be starting at the same moment.
            if not self._endpoints.or_any_port:
                raise
            self.port = _bind(server, self.host, 0, self._credentials)
        await self._health.set(name, _SERVING)
        await self._open(server)
        address = join_address(self.host, self.port)
        log.info("%s listens on %s; metrics: %s", name, address, self._metrics or "off")

    async def set_ready(self, ready: bool) -> None:
        """Set the answer to a health check for the name "ready"."""
        await self._health.set("ready", _SERVING if ready else _NOT_SERVING)

    def announce(self) -> None:
        """Tell the ports to the parent process, once, if it has asked for them."""
        if self._endpoints.parent_pid and not self._announced:
            self._announced = True
            ports = {"address": join_address(self.host, self.port), "metrics": self._metrics}
            with contextlib.suppress(BrokenPipeError):
                print(json.dumps(ports), flush=True)

    async def until_stopped(self) -> None:
        await self.stop.wait()

    async def abort(self) -> None:
        await asyncio.gather(*(each.stop(None) for each in self._servers))

    async def _open(self, server: grpc.aio.Server) -> None:
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        await server.start()
        self._servers.append(server)


# gRPC would stop a server that nothing refers to.
_left_open: list[Server] = []


@contextlib.asynccontextmanager
async def started(
    service: Any,
    default_port: int,
    endpoints: Endpoints,
    registry: CollectorRegistry,
    patience: int = 60,
) -> AsyncIterator[Server]:
    """Start a server, which gives a silent caller up after `patience` seconds.

    The process must end after the block, as `run` sees to. That closes the ports without a word,
    and callers repeat what was cut short. Were gRPC to close them, each client would print a line.
    """
    # What exists by now lasts, so collections need not look at it.
    gc.freeze()
    machine.keep_freed_buffers()
    server, watcher = Server(service, default_port, endpoints, patience), None
    try:
        await server.start(registry)
        if endpoints.parent_pid:
            machine.wake_when_orphaned()
            watcher = asyncio.create_task(_follow_parent(endpoints.parent_pid, server.stop))
        yield server
    except BaseException:
        await server.abort()
        raise
    finally:
        if watcher:
            watcher.cancel()
    _left_open.append(server)
    log.info("stopped")


async def first_to_end(*duties: Coroutine[Any, Any, T]) -> T:
    """Run the duties until one of them ends. Cancel the others, and return its result."""
    tasks = [*map(asyncio.create_task, duties)]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()


def run(service: Coroutine[Any, Any, None]) -> NoReturn:
    """Run a service as the whole of this process."""
    import uvloop

    uvloop.new_event_loop().run_until_complete(service)
    exit_now()


def exit_now(error: PolyLinError | None = None) -> NoReturn:
    """End the process from any thread, and run none of the clean-up of what is under way."""
    if error:
        log.error("stopped, since %s", error)
    # A thread may be deep in a factorization that nobody wants now, and cannot be interrupted.
    logging.shutdown()
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(error.exit_code if error else 0)


def _bind(
    server: grpc.aio.Server, host: str, port: int, credentials: grpc.ServerCredentials | None
) -> int:
    """Return the port, which for 0 is a free one."""
    address = join_address(host, port)
    with _listening_on(host, port):
        with _reserved(host, port):
            pass
        if credentials is None:
            return server.add_insecure_port(address)
        return server.add_secure_port(address, credentials)


@contextlib.contextmanager
def _listening_on(host: str, port: int) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError, UnicodeError):
        raise InvalidInput(
            f"cannot listen on {join_address(host, port)}: the port is taken, or the host is not "
            "this machine"
        ) from None


@contextlib.contextmanager
def _reserved(host: str, port: int) -> Iterator[int]:
    """Keep a port for the length of the block, without listening. For port 0, choose a free one.

    It must be free at every address of the host. gRPC is content with any one of them, and callers
    would then reach a stranger.
    """
    found = socket.getaddrinfo(_as_grpc_binds(host), port, type=socket.SOCK_STREAM)
    failures = []
    with contextlib.ExitStack() as held:
        for family, kind, _, _, address in (distinct := dict.fromkeys(found)):
            try:
                holder = held.enter_context(socket.socket(family, kind))
                # The connections of an earlier process may linger at the port.
                holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                holder.bind((address[0], port, *address[2:]))
                holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
                port = holder.getsockname()[1]
            except OSError as error:
                failures.append(error)
                if error.errno == errno.EADDRINUSE or len(failures) == len(distinct):
                    raise
        yield port


def _export(address: str, registry: CollectorRegistry) -> str:
    host, port = split_address(address, 0)
    ProcessCollector(registry=registry)
    disable_created_metrics()  # type: ignore[no-untyped-call]
    try:
        server, _ = start_http_server(port, _as_grpc_binds(host), registry)
    except OSError as error:
        raise InvalidInput(
            f"cannot serve metrics on {address}: {error.strerror}; "
            "give --metrics another address, or 'off'"
        ) from None
    return join_address(host, server.server_port)


def _as_grpc_binds(host: str) -> str:
    """Return the host to bind a socket to. To gRPC, 0.0.0.0 means both IPv4 and IPv6."""
    if host == "0.0.0.0":
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET6) as probe:
            if not probe.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY):
                return "::"
    return host


async def _follow_parent(parent_pid: int, stop: asyncio.Event) -> None:
    while os.getppid() == parent_pid:
        await asyncio.sleep(0.5)
    stop.set()
