"""Every failure that PolyLin reports, with its gRPC status and its command-line exit code."""

from typing import ClassVar


class PolyLinError(Exception):
    """The base of every error that PolyLin raises."""

    status: ClassVar[str] = "INTERNAL"
    exit_code: ClassVar[int] = 3


class InvalidInput(PolyLinError, ValueError):
    """A matrix, vector, option or message is not acceptable."""

    status = "INVALID_ARGUMENT"
    exit_code = 2


class FileError(InvalidInput):
    """A file cannot be read or written; the message names the file, the line and the cause."""


class UnknownSystem(PolyLinError, LookupError):
    """The master has no system of that name."""

    status = "NOT_FOUND"
    exit_code = 2


class SystemExists(PolyLinError):
    """The name is taken, and replacing its system was not asked for."""

    status = "ALREADY_EXISTS"
    exit_code = 2


class PlanRefused(PolyLinError):
    """The plan needs more workers or memory than the cluster has."""

    status = "FAILED_PRECONDITION"
    exit_code = 2


class ShardRefused(PlanRefused):
    """A worker cannot factor its shard, or has no room for the result."""

    def __init__(self, message: str, nbytes: int = 0) -> None:
        super().__init__(message)
        # The memory that the shard proved to need, if that is the cause.
        self.nbytes = nbytes


class LimitExceeded(PolyLinError):
    """The request is past a configured limit, so repeating it cannot help."""

    status = "RESOURCE_EXHAUSTED"
    exit_code = 2


class Unavailable(PolyLinError):
    """The cluster cannot do the work now."""

    status = "UNAVAILABLE"


class NotEnoughWorkers(Unavailable):
    """Too few workers answered before the timeout."""


class Overloaded(Unavailable):
    """The master's queue is full."""

    status = "RESOURCE_EXHAUSTED"


class AccessDenied(PolyLinError):
    """The token is missing or wrong."""

    status = "UNAUTHENTICATED"


class StorageError(PolyLinError):
    """The master cannot use its state directory."""


class DiskFull(StorageError):
    """The state directory has no room for the system."""

    status = "RESOURCE_EXHAUSTED"


class DamagedSystem(StorageError):
    """A stored system does not match its checksums."""

    status = "DATA_LOSS"
