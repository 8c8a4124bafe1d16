"""What the master refuses, and how much it does at once. Each field is a flag of the same name."""

from dataclasses import dataclass, field

from polylin_common import machine
from polylin_common.errors import LimitExceeded
from polylin_common.units import format_bytes


@dataclass(frozen=True)
class Limits:
    """The master's limits. A request that is past one is refused, and told the flag."""

    max_upload_bytes: int = 256 << 30
    # Of the y or the x of one solve, whichever is larger.
    max_vector_bytes: int = 1 << 30
    max_rhs: int = 4096
    max_depth: int = 256
    max_systems: int = 1024
    max_solves: int = 64
    max_preprocess: int = 2
    # Calls that may wait for one of those places; solves and Preprocess calls queue apart.
    max_queue: int = 64
    # The one account. The other half is for the pages of mapped matrices, and gRPC's buffers.
    memory: int = field(default_factory=lambda: machine.memory_limit() // 2)

    def require(self, name: str, what: str, value: int) -> None:
        limit = getattr(self, name)
        if value > limit:
            show = format_bytes if name.endswith("bytes") else str
            flag = "--" + name.replace("_", "-")
            raise LimitExceeded(
                f"{what} is {show(value)}, past the master's {show(limit)} ({flag})"
            )
