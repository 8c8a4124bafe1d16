"""Bare gRPC: one stream of raw 1 MiB messages to another process, which only counts them."""

import asyncio
from collections.abc import AsyncIterator
from itertools import repeat

import grpc

from benchmarks.bench import Bench
from benchmarks.checks import WrongAnswer
from benchmarks.contender import Contender
from benchmarks.processes import first_line, python

CHUNK = 1 << 20


class BareStream(Contender):
    def __init__(self, bench: Bench, size: int) -> None:
        super().__init__("bare gRPC")
        self._bench, self._chunks = bench, size // CHUNK
        self.facts["bytes"] = self._chunks * CHUNK

    def set_up(self) -> None:
        address = first_line(self._bench.start(python(__name__)))
        channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        self._pour = self._bench.enter_context(channel).stream_unary("/Sink/Pour")

    def solve(self, limit: float) -> None:
        received = int(self._pour(repeat(bytes(CHUNK), self._chunks), timeout=limit))
        if received != self.facts["bytes"]:
            raise WrongAnswer(f"{received} bytes arrived")


async def _count(chunks: AsyncIterator[bytes], context: object) -> bytes:
    return b"%d" % sum([len(chunk) async for chunk in chunks])


async def _serve() -> None:
    methods = {"Pour": grpc.stream_unary_rpc_method_handler(_count)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("Sink", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(_serve())
