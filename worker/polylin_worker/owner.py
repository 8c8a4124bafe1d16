"""Which master a worker serves. A second one would take the first one's shards for leftovers."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from polylin_common.errors import Unavailable
from polylin_common.rpc import MASTER_KEY, caller_host

# A master calls every two seconds, so after this long it is frozen or cut off.
SILENCE_SECONDS = 10.0
# One that has merely lost its connection is back within this time.
REDIAL_SECONDS = 1.0
JOINED_ONLY = "it serves only the master that it joins"


class Owner:
    """Masters of the first release give no name, and no sign of life but their stream."""

    def __init__(self) -> None:
        self._name, self._host = "", ""
        self._heard_at = -math.inf
        # For a worker that joins: the only master that it serves, or "" until that has answered.
        self.joined: str | None = None
        self._streams: Counter[str] = Counter()

    @property
    def _alive(self) -> bool:
        silence = time.monotonic() - self._heard_at
        if self._streams[self._name]:
            return not self._name or silence < SILENCE_SECONDS
        return silence < REDIAL_SECONDS

    def admit(self, context: Any, harmless: bool = True) -> str:
        """Return the caller's name. One with none may do what is `harmless` to the owner."""
        name = dict(context.invocation_metadata()).get(MASTER_KEY, "")
        if name and self.joined not in (None, name):
            raise Unavailable(JOINED_ONLY)
        if name in (self._name, self.joined or None) or not self._alive:
            if name or not harmless:
                self._name, self._host = name, caller_host(context)
                self._heard_at = time.monotonic()
        elif name or not harmless:
            raise Unavailable(f"it serves another master, at {self._host}")
        return name

    @contextlib.contextmanager
    def stream(self, context: Any) -> Iterator[None]:
        name = self.admit(context, harmless=self._alive)
        self._streams[name] += 1
        try:
            yield
        finally:
            self._streams -= Counter([name])
            if name == self._name:
                self._heard_at = time.monotonic()
