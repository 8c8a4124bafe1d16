"""Calls to the master: credentials, deadlines, retries and cancellation."""

import contextlib
import functools
import itertools
import os
import random
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import grpc

from polylin import background
from polylin.open_calls import OpenCalls
from polylin_common.arrays import CHUNK_BYTES, Array
from polylin_common.dialing import SILENT, NoAnswer, dial, is_connected
from polylin_common.errors import Overloaded, PolyLinError, Unavailable, UnknownSystem
from polylin_common.frames import Frame, frames, reader
from polylin_common.records import require_timeout
from polylin_common.rpc import (
    BULK_PATIENCE_SECONDS,
    MASTER_PATIENCE_SECONDS,
    ConnectionLost,
    channel_opener,
    error_from,
    master_addresses,
)
from polylin_common.security import Security
from polylin_common.tls_advice import CLIENT_FLAGS, with_advice
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub

T = TypeVar("T")

# For calls that do no work of their own.
SHORT_TIMEOUT = 30.0
# The master ends a solve at its timeout, with a better message than a gRPC deadline would give.
GRACE_SECONDS = 30.0
# A master that answers no ping for this long is taken for gone.
PATIENCE_SECONDS = MASTER_PATIENCE_SECONDS
# One search for the master takes at most as long as gRPC gives one connection.
DIAL_SECONDS = 20.0
# While the master is away, a call is repeated at least this often, if it has this much time left.
LONGEST_PAUSE, SHORTEST_ATTEMPT = 0.3, 0.05
# Submitted solves of one system that run at once, as many as a master works on by default.
MOST_SUBMITTED = 64

_inherited: list["_Route"] = []


class _Route:
    """A route is the channels to the master at one address.

    One that is no longer current is not closed, as calls may still be under way on it. Its channels
    end with the last reference.
    """

    def __init__(self, address: str, control: grpc.Channel, bulk: grpc.Channel) -> None:
        self.address = address
        # A ping can queue for minutes behind large arrays, so those have a connection of their own.
        self.channels = (control, bulk)
        self.methods = [_methods_of(channel) for channel in self.channels]
        # A user's `__del__` may drop a system while the route is being collected, and at exit no
        # new channel can be opened. This keeps the channels reachable until then, so that gRPC's
        # own `__del__` does not close them first.
        weakref.finalize(self, lambda *held: None, self.channels, self.methods).atexit = False
        self.open_calls = OpenCalls()
        # Its channels would reconnect one by one, and perhaps to different masters.
        self.has_failed = False


class Connection:
    """A connection makes calls to whichever of the masters at some addresses leads."""

    def __init__(self, address: str, security: Security, retry: bool) -> None:
        self._addresses = master_addresses(address)
        self.address = ",".join(self._addresses)
        self._metadata = security.metadata
        self._retry = retry
        self._security, self._open_channel = security, channel_opener(grpc, security)
        self._closed = False
        # Known once the master has given one. An older release sends progress regardless.
        self._has_single_reply = False
        # Kept alive for as long as the connection is in use.
        self.owner: object = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._route: _Route | None = None
        self._routes = weakref.WeakSet[_Route]()
        # Held by the one thread that looks for the master.
        self._dialing = threading.RLock()
        # By the system's name, so that one whose solves wait holds up no other's.
        self._threads = weakref.WeakValueDictionary[str, background.Threads]()
        self._pid = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.address, self._security, self._retry)

    def submit(self, system: str, work: Callable[[], T], deadline: float) -> "Future[T]":
        self._check_usable()
        threads = self._threads.setdefault(system, background.Threads(MOST_SUBMITTED))
        return background.submit(threads, work, deadline)

    def close(self) -> None:
        self._closed = True
        for route in list(self._routes) if self._pid == os.getpid() else ():
            for channel in route.channels:
                channel.close()

    def call(self, method: str, request: Any, timeout: float = SHORT_TIMEOUT) -> Any:
        """A call that is safe to repeat as it is."""
        return self.retrying(lambda left: self.once(method, request, left), timeout)

    def drop(self, name: str, timeout: float = SHORT_TIMEOUT, id: str = "") -> None:
        attempts = itertools.count()

        def attempt(left: float) -> None:
            # A repeat that finds nothing means that the first attempt got through.
            with contextlib.suppress(*([UnknownSystem] if next(attempts) else [])):
                # Unlike `once`, this needs neither gRPC's thread nor its locks. So it also works
                # in a `__del__`, which may run inside that thread.
                route, request = self._current_route(), pb.DropSystemRequest(system=name, id=id)
                with self.translated(route):
                    route.methods[False]["DropSystem"](request, left, self._metadata)

        self.retrying(attempt, timeout)

    def once(self, method: str, request: Any, timeout: float | None, nbytes: int = 0) -> Any:
        """`nbytes` is the size of the arrays in the request."""
        route, bulk = self._current_route(), nbytes > CHUNK_BYTES
        with self._calling(
            route, route.methods[bulk][method].future, request, timeout, bulk
        ) as call:
            return call.result()

    def stream(self, method: str, request: Any) -> Any:
        """A call with no deadline, to be read within `translated`."""
        return self._current_route().methods[False][method](request, metadata=self._metadata)

    @contextlib.contextmanager
    def translated(self, route: _Route | None = None) -> Iterator[None]:
        try:
            yield
        except (grpc.RpcError, grpc.FutureCancelledError) as failure:
            if self._closed:
                raise Unavailable(f"the connection to {self.address} is closed") from None
            if isinstance(failure, grpc.FutureCancelledError):
                raise
            error = error_from(failure, f"the master at {(route or self).address}")
            if route and isinstance(error, ConnectionLost):
                route.has_failed = True
            raise error from None

    def upload(self, method: str, messages: Iterator[bytes], nbytes: int) -> Any:
        """Messages may come from the user's code, whose errors gRPC would log and hide."""
        failures: list[BaseException] = []

        def guarded() -> Iterator[bytes]:
            try:
                yield from messages
            except Exception as error:
                # The master refuses a stream that ends early, and keeps nothing of it.
                failures.append(error)

        try:
            return self.once(method, guarded(), None, nbytes)
        except PolyLinError:
            if failures:
                raise failures[0] from None
            raise

    def solve(
        self, first: pb.SolveStreamRequest, arrays: list[Array], timeout: float, short: bool
    ) -> Generator[Frame, None, None]:
        """The replies to SolveStream. `short` tells that x is small and progress is unwanted."""
        route, bulk = self._current_route(), sum(array.nbytes for array in arrays) > CHUNK_BYTES
        method, first.single_reply = route.methods[bulk]["SolveStream"], short and not bulk
        # Cancelling a submitted solve cancels its call, so such a solve has a call of its own.
        if first.single_reply and self._has_single_reply and not background.stopping.get():
            first.keep_open = True
            (request,) = frames(first, arrays)
            with self.translated(route):
                yield route.open_calls.exchange(
                    functools.partial(method, metadata=self._metadata), request, timeout
                )
        else:
            with self._calling(route, method, frames(first, arrays), timeout, bulk) as call:
                for reply in call:
                    self._has_single_reply |= reply.message.single_reply
                    yield reply

    def retrying(self, attempt: Callable[[float], T], timeout: float) -> T:
        """Repeat `attempt(seconds left)` while the master is away or full, until the timeout."""
        require_timeout(timeout)
        deadline, pause, left = time.monotonic() + timeout, 0.05, timeout
        earlier: Exception | None = None
        while True:
            try:
                if not self._is_connected():
                    self._reconnect(min(left, DIAL_SECONDS))
                    left = max(deadline - time.monotonic(), min(left, SHORTEST_ATTEMPT))
                return attempt(left)
            except (ConnectionLost, Overloaded) as failure:
                # Jitter keeps the clients of a restarted master from returning in step.
                longest = LONGEST_PAUSE if isinstance(failure, ConnectionLost) else 1.0
                wait, pause = pause * random.uniform(0.5, 1), min(2 * pause, longest)
                left = deadline - time.monotonic() - wait
                if self._retry and left >= SHORTEST_ATTEMPT:
                    earlier = failure.with_traceback(None)
                    time.sleep(wait)
                elif isinstance(failure, NoAnswer):
                    explained = with_advice(failure.after(earlier), self._security, CLIENT_FLAGS)
                    raise explained from None
                else:
                    raise

    def _check_usable(self) -> None:
        if self._closed:
            raise Unavailable(f"the connection to {self.address} is closed")
        if self._pid != os.getpid():
            # A forked child must neither use nor close the sockets that it shares with its parent.
            _inherited.extend(self._routes)
            self._start_afresh()

    def _is_connected(self) -> bool:
        self._check_usable()
        route = self._route
        try:
            return bool(route and not route.has_failed and is_connected(route.channels[0]))
        except ValueError:
            # Another thread has just closed the connection.
            return False

    def _reconnect(self, timeout: float) -> None:
        """Find the master that accepts connections, which is the one that leads."""
        deadline = time.monotonic() + timeout

        def checkpoint() -> None:
            self._check_usable()
            if stop := background.stopping.get():
                stop.check()

        while not self._dialing.acquire(timeout=SHORTEST_ATTEMPT):
            checkpoint()
            if time.monotonic() > deadline:
                raise NoAnswer(dict.fromkeys(self._addresses, SILENT))
        try:
            if not self._is_connected():
                self._route = None
                address, control = dial(
                    self._addresses,
                    lambda address: self._open_channel(address, PATIENCE_SECONDS),
                    deadline - time.monotonic(),
                    checkpoint,
                )
                bulk = self._open_channel(address, BULK_PATIENCE_SECONDS)
                self._route = _Route(address, control, bulk)
                self._routes.add(self._route)
                if self._closed:
                    self.close()
        finally:
            self._dialing.release()

    def _current_route(self) -> _Route:
        self._check_usable()
        if not (route := self._route):
            raise ConnectionLost(f"cannot reach the master at {self.address}")
        return route

    @contextlib.contextmanager
    def _calling(
        self, route: _Route, start: Any, request: Any, timeout: float | None, bulk: bool
    ) -> Iterator[Any]:
        call = start(request, timeout=timeout, metadata=self._metadata)
        try:
            if stop := background.stopping.get():
                stop.watch(call)
            watching = self._watching(route, call) if bulk else contextlib.nullcontext()
            with self.translated(route), watching:
                yield call
        finally:
            # After Ctrl-C or an exception in a callback, this is what stops the master's work.
            call.cancel()

    @contextlib.contextmanager
    def _watching(self, route: _Route, call: Any) -> Iterator[None]:
        """End a call on the patient connection if the other one finds that the master is gone."""
        watch = route.methods[False]["watch"](b"")

        def lost(ended: Any) -> bool:
            return ended.done() and ended.code() == grpc.StatusCode.UNAVAILABLE

        watch.add_done_callback(lambda ended: lost(ended) and call.cancel())
        try:
            yield
        except (grpc.RpcError, grpc.FutureCancelledError):
            if call.cancelled() and lost(watch):
                raise watch from None
            raise
        finally:
            watch.cancel()


def _shared(address: str, security: Security, retry: bool) -> Connection:
    """A process pool unpickles a system for every task, and all of them can use one connection."""
    if _cached(address, security, retry)._closed:
        _cached.cache_clear()
    return _cached(address, security, retry)


_cached = functools.lru_cache(16)(Connection)


def _methods_of(channel: grpc.Channel) -> dict[str, Any]:
    path, solved = "/polylin.v1.Solver/", reader(pb.SolveStreamResponse)
    # The calls that carry arrays take messages that are serialized already.
    methods: dict[str, Any] = vars(SolverStub(channel)) | {
        name: channel.stream_unary(path + name, None, getattr(pb, f"{name}Response").FromString)
        for name in ("Preprocess", "PredictIterations")
    }
    methods["SolveStream"] = channel.stream_stream(path + "SolveStream", None, solved)
    methods["watch"] = channel.unary_stream("/grpc.health.v1.Health/Watch")
    return methods
