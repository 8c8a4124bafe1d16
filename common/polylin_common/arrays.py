"""Arrays on the wire: a list of specs, then their raw bytes in chunks."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polylin_common.errors import InvalidInput
from polylin_proto.v1 import array_pb2

Array = NDArray[Any]

# Far below gRPC's 4 MiB limit, and small enough to stay in the cache while it is copied.
CHUNK_BYTES = 1 << 20

DTYPES: dict[str, np.dtype[Any]] = {
    "float64": np.dtype("<f8"),
    "complex128": np.dtype("<c16"),
    "int32": np.dtype("<i4"),
    "int64": np.dtype("<i8"),
}
_NAMES = {dtype: name for name, dtype in DTYPES.items()}


@dataclass(frozen=True)
class ArraySpec:
    name: str
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, name: str, array: Array) -> "ArraySpec":
        return cls(name, _NAMES[array.dtype], array.shape)

    @classmethod
    def from_message(cls, message: array_pb2.ArraySpec) -> "ArraySpec":
        spec = cls(message.name, message.dtype, tuple(message.shape))
        if spec.dtype not in DTYPES:
            raise InvalidInput(f"array {spec.name!r} must have a dtype among {', '.join(DTYPES)}")
        if not 1 <= len(spec.shape) <= 2 or max(spec.shape) >= 1 << 48:
            raise InvalidInput(f"array {spec.name!r} cannot have the shape {spec.shape[:3]}")
        return spec

    def to_message(self) -> array_pb2.ArraySpec:
        return array_pb2.ArraySpec(name=self.name, dtype=self.dtype, shape=self.shape)

    def read(self, data: bytes | memoryview) -> Array:
        """A read-only, aligned copy of the array, from bytes that hold all of it."""
        return np.ndarray(self.shape, DTYPES[self.dtype], bytes(data))

    @functools.cached_property
    def nbytes(self) -> int:
        return math.prod(self.shape) * DTYPES[self.dtype].itemsize


def announce(arrays: Mapping[str, Array]) -> list[array_pb2.ArraySpec]:
    return [ArraySpec.of(name, array).to_message() for name, array in arrays.items()]


def read_specs(messages: Iterable[array_pb2.ArraySpec]) -> list[ArraySpec]:
    specs = [ArraySpec.from_message(message) for message in messages]
    if len({spec.name for spec in specs}) < len(specs):
        raise InvalidInput("two arrays have the same name")
    return specs


def raw_bytes(array: Array) -> memoryview:
    """The array's bytes in row-major order, without a copy if it is laid out so."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def chunks(arrays: Iterable[Array]) -> Iterator[bytes]:
    return map(b"".join, chunk_pieces(arrays))


def chunk_pieces(arrays: Iterable[Array]) -> Iterator[list[memoryview]]:
    """Cut the arrays' bytes into chunks. Small arrays share one, and there is at least one."""
    pending: list[memoryview] = []
    size = 0
    for array in arrays:
        data = raw_bytes(array)
        for start in range(0, len(data), CHUNK_BYTES):
            piece = data[start : start + CHUNK_BYTES]
            if size + len(piece) > CHUNK_BYTES:
                yield pending
                pending, size = [], 0
            pending.append(piece)
            size += len(piece)
    yield pending


class Demultiplexer:
    """Tells which announced array each byte of a stream belongs to."""

    def __init__(self, specs: Sequence[ArraySpec]) -> None:
        self._queue = [(spec.name, spec.nbytes) for spec in reversed(specs) if spec.nbytes]
        self._offset = 0

    @property
    def complete(self) -> bool:
        return not self._queue

    def split(self, chunk: bytes | memoryview) -> Iterator[tuple[str, int, memoryview]]:
        """Yield the name, the offset in that array, and the bytes, for each piece of the chunk."""
        data = memoryview(chunk)
        while data:
            if self.complete:
                raise InvalidInput("the stream has more data than its arrays hold")
            name, size = self._queue[-1]
            piece, data = data[: size - self._offset], data[size - self._offset :]
            yield name, self._offset, piece
            self._offset += len(piece)
            if self._offset == size:
                self._queue.pop()
                self._offset = 0

    def finish(self) -> None:
        if not self.complete:
            name, size = self._queue[-1]
            raise InvalidInput(f"array {name!r} ended after {self._offset} of its {size} bytes")


class Assembler(Demultiplexer):
    """Collects a stream into arrays. It allocates them at once, so check the specs first."""

    def __init__(self, specs: Sequence[ArraySpec]) -> None:
        super().__init__(specs)
        self._arrays = {spec.name: np.empty(spec.shape, DTYPES[spec.dtype]) for spec in specs}
        self._bytes = {name: raw_bytes(array) for name, array in self._arrays.items()}

    def feed(self, chunk: bytes | memoryview) -> None:
        for name, offset, piece in self.split(chunk):
            self._bytes[name][offset : offset + len(piece)] = piece

    def arrays(self) -> dict[str, Array]:
        self.finish()
        return self._arrays


class SeekingAssembler(Assembler):
    """An assembler whose stream may jump about. Every byte must still come exactly once."""

    def __init__(self, specs: Sequence[ArraySpec]) -> None:
        super().__init__(specs)
        self._whole, self._position = list(self._queue), 0
        # For each unbroken run of bytes that has come, its start by its end.
        self._runs: dict[int, int] = {}
        self._missing = sum(spec.nbytes for spec in specs)

    def seek(self, position: int) -> None:
        """Go on from this position among the bytes of all the arrays."""
        self._queue, self._offset, self._position = list(self._whole), position, position
        while self._queue and self._offset >= self._queue[-1][1]:
            self._offset -= self._queue.pop()[1]

    def feed(self, chunk: bytes | memoryview) -> None:
        super().feed(chunk)
        start, self._position = self._position, self._position + len(chunk)
        self._missing -= len(chunk)
        self._runs[self._position] = self._runs.pop(start, start)
        if self._missing < 0:
            raise InvalidInput("the stream has more data than its arrays hold")

    def finish(self) -> None:
        runs = sorted((start, stop) for stop, start in self._runs.items() if start < stop)
        total, reached = sum(size for _, size in self._whole), 0
        for start, stop in runs:
            reached = stop if start == reached else reached
        self.seek(min(reached, total))
        super().finish()
