"""Calls to the master: credentials, deadlines, retries and cancellation."""

import contextlib
import functools
import os
import random
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from numbers import Real
from typing import Any, TypeVar

import grpc

from polylin import background
from polylin.open_calls import OpenCalls
from polylin_common.arrays import CHUNK_BYTES, Array
from polylin_common.errors import InvalidInput, Overloaded, PolyLinError, Unavailable, UnknownSystem
from polylin_common.frames import Frame, frames, reader
from polylin_common.rpc import (
    BULK_PATIENCE_SECONDS,
    ConnectionLost,
    error_from,
    join_address,
    open_channel,
    split_address,
)
from polylin_common.security import Security
from polylin_proto.v1 import solver_pb2 as pb
from polylin_proto.v1.solver_pb2_grpc import SolverStub

T = TypeVar("T")

MASTER_PORT = 7070
# For calls that do no work of their own.
SHORT_TIMEOUT = 30.0
# The master ends a solve at its timeout, with a better message than a gRPC deadline would give.
GRACE_SECONDS = 30.0
# A master that answers no ping for this long is taken for gone.
PATIENCE_SECONDS = 15
# Submitted calls that run at once, which is as many as a master works on by default.
MOST_SUBMITTED = 64

_inherited: list[grpc.Channel] = []


class Connection:
    """The channels to one master, and the ways to make a call on them."""

    def __init__(self, address: str, security: Security, retry: bool) -> None:
        self.address = join_address(*split_address(address, MASTER_PORT))
        self._metadata = security.metadata
        self._retry = retry
        self._security = security
        self._closed = False
        # Known once the master has given one. An older release sends progress regardless.
        self._has_single_reply = False
        # Kept alive for as long as the connection is in use.
        self.owner: object = None
        self._open()

    def _open(self) -> None:
        # A ping can queue for minutes behind large arrays, so those have a connection of their own.
        self.channels = [
            open_channel(grpc, self.address, self._security, patience)
            for patience in (PATIENCE_SECONDS, BULK_PATIENCE_SECONDS)
        ]
        self._methods = [_methods_of(channel) for channel in self.channels]
        self._threads = background.Threads(MOST_SUBMITTED)
        self._open_calls = OpenCalls()
        self._pid = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.address, self._security, self._retry)

    def submit(self, work: Callable[[], T]) -> "Future[T]":
        self._method("SolveStream")
        return background.submit(self._threads, work)

    def close(self) -> None:
        self._closed = True
        for channel in self.channels if self._pid == os.getpid() else ():
            channel.close()

    def call(self, method: str, request: Any, timeout: float = SHORT_TIMEOUT) -> Any:
        """A call that is safe to repeat as it is."""
        return self.retrying(lambda left: self.once(method, request, left), timeout)

    def drop(self, name: str, timeout: float = SHORT_TIMEOUT, id: str = "") -> None:
        def attempt(left: float) -> None:
            # A repeat that finds nothing means that the first attempt got through.
            with contextlib.suppress(*([UnknownSystem] if left < timeout else [])):
                self.once("DropSystem", pb.DropSystemRequest(system=name, id=id), left)

        self.retrying(attempt, timeout)

    def once(self, method: str, request: Any, timeout: float | None, nbytes: int = 0) -> Any:
        """`nbytes` is the size of the arrays in the request."""
        bulk = nbytes > CHUNK_BYTES
        with self._calling(self._method(method, bulk).future, request, timeout, bulk) as future:
            return future.result()

    def stream(self, method: str, request: Any) -> Any:
        """A call with no deadline, to be read within `translated`."""
        return self._method(method)(request, metadata=self._metadata)

    @contextlib.contextmanager
    def translated(self) -> Iterator[None]:
        try:
            yield
        except (grpc.RpcError, grpc.FutureCancelledError) as failure:
            if self._closed:
                raise Unavailable(f"the connection to {self.address} is closed") from None
            if isinstance(failure, grpc.FutureCancelledError):
                raise
            raise error_from(failure, f"the master at {self.address}") from None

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
        bulk = sum(array.nbytes for array in arrays) > CHUNK_BYTES
        first.single_reply = short and not bulk
        # Cancelling a submitted solve cancels its call, so such a solve has a call of its own.
        if first.single_reply and self._has_single_reply and not background.stopping.get():
            method, first.keep_open = self._method("SolveStream"), True
            (request,) = frames(first, arrays)
            with self.translated():
                yield self._open_calls.exchange(
                    functools.partial(method, metadata=self._metadata), request, timeout
                )
        else:
            start = self._method("SolveStream", bulk)
            with self._calling(start, frames(first, arrays), timeout, bulk) as call:
                for reply in call:
                    self._has_single_reply |= reply.message.single_reply
                    yield reply

    def retrying(self, attempt: Callable[[float], T], timeout: float) -> T:
        """Repeat `attempt(seconds left)` while the master is away or full, until the timeout."""
        if not isinstance(timeout, Real) or not 0 < timeout <= 1e9:
            raise InvalidInput(f"the timeout must be above 0 and at most 1e9 s, not {timeout!r}")
        deadline, pause, left = time.monotonic() + timeout, 0.05, timeout
        while True:
            try:
                return attempt(left)
            except (ConnectionLost, Overloaded):
                # Jitter keeps the clients of a restarted master from returning in step.
                wait, pause = pause * random.uniform(0.5, 1), min(2 * pause, 1.0)
                left = deadline - time.monotonic() - wait
                if not self._retry or left < 0.05:
                    raise
                time.sleep(wait)

    def _method(self, name: str, bulk: bool = False) -> Any:
        if self._closed:
            raise Unavailable(f"the connection to {self.address} is closed")
        if self._pid != os.getpid():
            # A forked child must neither use nor close the socket that it shares with its parent.
            _inherited.extend(self.channels)
            self._open()
        return self._methods[bulk][name]

    @contextlib.contextmanager
    def _calling(
        self, start: Any, request: Any, timeout: float | None, bulk: bool
    ) -> Iterator[Any]:
        call = start(request, timeout=timeout, metadata=self._metadata)
        try:
            if stop := background.stopping.get():
                stop.watch(call)
            with self.translated(), self._watching(call) if bulk else contextlib.nullcontext():
                yield call
        finally:
            # After Ctrl-C or an exception in a callback, this is what stops the master's work.
            call.cancel()

    @contextlib.contextmanager
    def _watching(self, call: Any) -> Iterator[None]:
        """End a call on the patient connection if the other one finds that the master is gone."""
        watch = self._method("watch")(b"")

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
