"""One Rounds call, on which the messages of two replies must not mingle."""

import asyncio
from collections.abc import Coroutine, Iterable, Sequence
from typing import Any

import grpc

from polylin_common.arrays import Array, ArraySpec, Assembler
from polylin_common.frames import Frame
from polylin_proto.v1 import worker_pb2 as pb
from polylin_worker.session import Again, MissingShard


class Stream:
    def __init__(self, context: Any) -> None:
        self.read, self._write = context.read, context.write
        self._writing = asyncio.Lock()
        self.background: set[asyncio.Task[None]] = set()

    async def arrays(self, specs: Sequence[ArraySpec], first: Frame) -> dict[str, Array]:
        if len(specs) == 1 and len(first.data) == specs[0].nbytes:
            return {specs[0].name: specs[0].read(first.data)}
        assembler = Assembler(specs)
        assembler.feed(first.data)
        while not assembler.complete and (more := await self.read()) is not grpc.aio.EOF:
            assembler.feed(more.data)
        return assembler.arrays()

    async def write(self, messages: Iterable[bytes]) -> None:
        async with self._writing:
            for message in messages:
                await self._write(message)

    async def refuse(self, round_id: int, cause: BaseException | str) -> None:
        response = pb.RoundsResponse(
            round=round_id,
            error=str(cause),
            missing_shard=isinstance(cause, MissingShard),
            again=isinstance(cause, Again),
        )
        await self.write([response.SerializeToString()])

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self.background.add(task)
        task.add_done_callback(self.background.discard)
        return task
