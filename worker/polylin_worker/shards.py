"""The shards that a worker holds, within its memory limit."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from polylin_common.errors import LimitExceeded
from polylin_common.schemes.kernel import Kernel
from polylin_common.units import format_bytes


@dataclass(frozen=True)
class HeldShard:
    kernel: Kernel
    nbytes: int


class ShardMemory:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held: dict[str, HeldShard] = {}
        self._arriving = 0

    @property
    def used(self) -> int:
        return sum(shard.nbytes for shard in self.held.values())

    @property
    def free(self) -> int:
        return max(0, self.limit - self.used - self._arriving)

    @contextlib.contextmanager
    def reserve(self, nbytes: int) -> Iterator[None]:
        """Keep room for a shard while it arrives."""
        if nbytes > self.free:
            raise LimitExceeded(
                f"the shard needs {format_bytes(nbytes)}, and this worker has "
                f"{format_bytes(self.free)} free of {format_bytes(self.limit)} (--memory)"
            )
        self._arriving += nbytes
        try:
            yield
        finally:
            self._arriving -= nbytes
