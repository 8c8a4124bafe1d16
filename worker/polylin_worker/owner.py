"""Which master a worker serves. A second one would take the first one's shards for leftovers."""

import asyncio
import contextlib
import logging
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import AsyncIterator
from typing import Any

from polylin_common.errors import Unavailable
from polylin_common.rpc import MASTER_KEY, SERVES_ANOTHER, TERM_KEY, TermId, caller_host

log = logging.getLogger(__name__)

# A master calls every two seconds, so after this long it is frozen or cut off.
SILENCE_SECONDS = 10.0
# After this long it has missed two calls, which is enough if its successor is there.
MISSED_SECONDS = 5.0
# One that has merely lost its connection is back within this time.
REDIAL_SECONDS = 1.0
JOINED_ONLY = "it serves only the master that it joins"
REPLACED = "it serves the master that has taken over from this one"


class Owner:
    """The owner is the one master that a worker obeys.

    It changes when that master has hung up or fallen silent. That takes less time for its
    successor, which has a later term in the same state directory. A master that has been replaced
    so is never obeyed again. Masters of the first release give no name, and no sign of life but
    their stream.
    """

    def __init__(self) -> None:
        self._name, self._host = "", ""
        # None for a master of an earlier release.
        self.term: TermId | None = None
        self._heard_at = -math.inf
        # For a worker that joins: the only master that it serves, or "" until that has answered.
        self.joined: str | None = None
        self._streams: Counter[str] = Counter()
        # Names are banned, and not low numbers, since a restored directory counts from earlier.
        self._replaced: deque[str] = deque(maxlen=1024)
        # The long calls that each master has under way.
        self._calls: defaultdict[str, set[asyncio.Timeout]] = defaultdict(set)

    @property
    def connected(self) -> bool:
        """True if the owner has not hung up, though it may be frozen or cut off."""
        return self._streams[self._name] > 0

    @property
    def silence(self) -> float:
        return time.monotonic() - self._heard_at

    @property
    def alive(self) -> bool:
        if self.connected:
            return not self._name or self.silence < SILENCE_SECONDS
        return self.silence < REDIAL_SECONDS

    def join(self, name: str) -> None:
        """Note which master has answered this worker's call to Join."""
        if name not in self._replaced:
            self.joined = name

    def admit(self, context: Any, harmless: bool = True) -> str:
        """Return the caller's name. One with none may do what is `harmless` to the owner."""
        metadata = dict(context.invocation_metadata())
        name, term = metadata.get(MASTER_KEY, ""), TermId.parse(metadata.get(TERM_KEY, ""))
        if self._is_outdated(name, term):
            raise Unavailable(REPLACED)
        succeeds = self._is_successor(name, term)
        if succeeds:
            self._dismiss_owner(name)
        if not name and harmless:
            return name
        if name and self.joined not in (None, name):
            raise Unavailable(JOINED_ONLY)
        if self.alive and not succeeds and name not in (self._name, self.joined or None):
            raise Unavailable(f"{SERVES_ANOTHER}, at {self._host}")
        self._name, self._host, self.term = name, caller_host(context), term
        self._heard_at = time.monotonic()
        return name

    def _is_outdated(self, name: str, term: TermId | None) -> bool:
        return name in self._replaced or bool(self.alive and self.term and self.term.follows(term))

    def _is_successor(self, name: str, term: TermId | None) -> bool:
        """An owner that is still calling has not been replaced, but has had its volume copied."""
        calling = self.connected and self.silence < MISSED_SECONDS and name != self.joined
        return bool(name and term and term.follows(self.term)) and not calling

    def _dismiss_owner(self, successor: str) -> None:
        log.info("another master has taken over from the one at %s", self._host)
        self._replaced.append(self._name)
        if self.joined is not None:
            self.joined = successor
        for call in self._calls.get(self._name, ()):
            call.reschedule(0)

    @contextlib.asynccontextmanager
    async def long_call(self, context: Any, harmless: bool = True) -> AsyncIterator[str]:
        """Admit a call, and end it if its master is replaced meanwhile."""
        name = self.admit(context, harmless)
        try:
            async with asyncio.timeout(None) as call:
                self._calls[name].add(call)
                yield name
        except TimeoutError:
            if not call.expired():
                raise
            raise Unavailable(REPLACED) from None
        finally:
            self._calls[name].discard(call)
            if not self._calls[name]:
                del self._calls[name]

    @contextlib.asynccontextmanager
    async def stream(self, context: Any) -> AsyncIterator[None]:
        """Admit a stream of rounds. While it is open, its master counts as alive for longer."""
        async with self.long_call(context, harmless=self.alive) as name:
            self._streams[name] += 1
            try:
                yield
            finally:
                self._streams -= Counter([name])
                if name == self._name:
                    self._heard_at = time.monotonic()
