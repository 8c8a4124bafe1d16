"""The messages of one LoadShard call."""

import asyncio
import itertools
import math
from collections.abc import AsyncIterator

import xxhash

from polylin_common.arrays import CHUNK_BYTES, chunk_pieces, raw_bytes
from polylin_common.frames import frame
from polylin_common.schemes.base import Piece, Shard
from polylin_proto.v1.worker_pb2 import LoadShardRequest


class ShardMessages:
    """Serializes one shard. The messages must be sent in the order in which they are made.

    The first also describes the shard, and the last has the checksum. So a small shard takes one.
    """

    def __init__(self, name: str, shard: Shard, limit: int | None) -> None:
        """`limit` is the most that the worker may keep."""
        self._shard, self._digest = shard, xxhash.xxh3_64()
        arrays = [spec.to_message() for spec in shard.specs]
        self._next = LoadShardRequest(
            shard=name, kernel=shard.kernel, arrays=arrays, max_bytes=limit
        )
        *starts, self.total = itertools.accumulate([0, *(spec.nbytes for spec in shard.specs)])
        self._starts = {spec.name: start for spec, start in zip(shard.specs, starts, strict=True)}
        # The bytes of data that have been serialized.
        self.packed = 0

    async def in_order(self) -> AsyncIterator[list[bytes]]:
        """Encode the shard for this call alone, from its first byte to its last."""
        chunks = map(self._chunk, chunk_pieces(self._shard.panels))
        while message := await asyncio.to_thread(next, chunks, None):
            yield [message]
            if self.packed == self.total:
                return

    def pack(self, pieces: list[Piece]) -> list[bytes]:
        """Return messages that tell where their data belongs, so pieces can be in any order."""
        messages = []
        for name, row, values in pieces:
            row_bytes = math.prod(values.shape[1:]) * values.itemsize
            data, offset = raw_bytes(values), self._starts[name] + row * row_bytes
            for start in range(0, len(data), CHUNK_BYTES):
                messages.append(self._chunk([data[start : start + CHUNK_BYTES]], offset + start))
        return messages

    def _chunk(self, data: list[memoryview], offset: int | None = None) -> bytes:
        message, self._next = self._next, LoadShardRequest()
        if offset is not None:
            message.offset = offset
            self._digest.update(offset.to_bytes(8, "little"))
        for piece in data:
            self._digest.update(piece)
            self.packed += len(piece)
        if self.packed == self.total:
            message.checksum = self._digest.intdigest()
        return frame(message, data)
