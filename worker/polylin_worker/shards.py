"""The shards that a worker holds, within its memory limit."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from polylin_common.account import Account, Reservation
from polylin_common.errors import LimitExceeded
from polylin_common.units import format_bytes
from polylin_worker.kernels.base import Kernel


@dataclass(frozen=True)
class HeldShard:
    kernel: Kernel
    nbytes: int


class ShardMemory:
    def __init__(self, limit: int, account: Account) -> None:
        self.limit, self.account = limit, account
        self._kept = Reservation(account, lasting=True)
        self.held: dict[str, HeldShard] = {}
        self._arriving = 0

    @property
    def used(self) -> int:
        return sum(shard.nbytes for shard in self.held.values())

    @property
    def unused(self) -> int:
        # The master's plans leave out the few numbers that describe each shard.
        return max(0, self.limit + self.limit // 1000 - self.used)

    def keep(self, name: str, shard: HeldShard) -> None:
        self.held[name] = shard
        self._kept.resize(self.used)

    def drop(self, name: str) -> bool:
        found = self.held.pop(name, None) is not None
        self._kept.resize(self.used)
        return found

    @contextlib.contextmanager
    def reserve(self, nbytes: int) -> Iterator[None]:
        """Keep room for a shard while it arrives."""
        if nbytes > self.unused - self._arriving:
            free = max(0, self.limit - self.used - self._arriving)
            raise LimitExceeded(
                f"the shard needs {format_bytes(nbytes)}, and this worker has "
                f"{format_bytes(free)} free of {format_bytes(self.limit)} (--memory)"
            )
        self._arriving += nbytes
        try:
            yield
        finally:
            self._arriving -= nbytes
