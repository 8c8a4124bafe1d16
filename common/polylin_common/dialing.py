"""Connecting to whichever of several addresses answers first.

gRPC makes one attempt at a time, and gives it 20 s. An attempt that began while a machine was going
away hangs for all that time, though a new one would succeed. A shorter limit would shut out slow
links. So here new attempts keep starting, and the old ones go on beside them.

This watches channels through `_channel`, which is private to grpcio. The public way starts a thread
that outlives the wait, and gRPC can abort if the process forks meanwhile.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from polylin_common.rpc import ConnectionLost, cause_of

# An address gets a new attempt this often, for as long as any attempt is still under way.
ATTEMPT_SECONDS = 0.4
WATCH_SECONDS = 0.005
SILENT = "it did not answer in time"
_READY, _FAILED = (
    state.value[0]
    for state in (grpc.ChannelConnectivity.READY, grpc.ChannelConnectivity.TRANSIENT_FAILURE)
)


class NoAnswer(ConnectionLost):
    """No connection could be made to any address of the master."""

    def __init__(self, causes: dict[str, str]) -> None:
        super().__init__(
            "cannot reach the master "
            + "; nor ".join(f"at {address}: {cause}" for address, cause in causes.items())
        )
        self.causes = causes

    def after(self, earlier: Exception | None) -> "NoAnswer":
        """Return it with the causes of an earlier search, where this one ran out of time."""
        known = earlier.causes if isinstance(earlier, NoAnswer) else {}
        return NoAnswer(self.causes | {a: known[a] for a in known if self.causes[a] == SILENT})

    def __reduce__(self) -> tuple[type["NoAnswer"], tuple[dict[str, str]]]:
        return NoAnswer, (self.causes,)


@dataclass(eq=False)
class _Attempt:
    address: str
    channel: grpc.Channel


def dial(
    addresses: Sequence[str],
    open_channel: Callable[[str], grpc.Channel],
    timeout: float,
    checkpoint: Callable[[], None] = lambda: None,
) -> tuple[str, grpc.Channel]:
    """Return the first address that accepts a connection, and the channel that has it.

    Raise `NoAnswer` after the timeout, or as soon as every attempt has failed. `checkpoint` is
    called all the while, and may end the search by raising.
    """
    deadline, next_at = time.monotonic() + timeout, 0.0
    attempts: list[_Attempt] = []
    causes = dict.fromkeys(addresses, SILENT)
    try:
        while (now := time.monotonic()) < deadline and (attempts or not next_at):
            checkpoint()
            if now >= next_at:
                next_at = now + ATTEMPT_SECONDS
                attempts += [_Attempt(address, open_channel(address)) for address in addresses]
            for attempt in list(attempts):
                state = _advance(attempt.channel, WATCH_SECONDS / len(attempts))
                if state in (_READY, _FAILED):
                    attempts.remove(attempt)
                if state == _READY:
                    return attempt.address, attempt.channel
                if state == _FAILED:
                    with attempt.channel:
                        causes[attempt.address] = _last_error(attempt.channel)
    finally:
        for attempt in attempts:
            attempt.channel.close()
    raise NoAnswer(causes)


def is_connected(channel: grpc.Channel) -> bool:
    return channel._channel.check_connectivity_state(False) == _READY  # type: ignore[attr-defined]


def _advance(channel: grpc.Channel, seconds: float) -> int:
    """Let a channel connect for so long, or until its state changes. Return that state."""
    core = channel._channel  # type: ignore[attr-defined]
    if (state := core.check_connectivity_state(True)) not in (_READY, _FAILED):
        core.watch_connectivity_state(state, time.time() + seconds)
    return core.check_connectivity_state(True)


def _last_error(channel: grpc.Channel) -> str:
    """Return why a channel could not connect. Only a call tells that, and it fails at once."""
    try:
        HealthStub(channel).Check(HealthCheckRequest(), timeout=1)
    except grpc.RpcError as failure:
        return cause_of(failure)
    return "the first attempt failed"
