"""Raw gRPC along the path of a solve: to a relay, half to each of two echoes, and back."""

import asyncio
import sys

import grpc
import numpy as np
import uvloop

from benchmarks.bench import Bench
from benchmarks.checks import Array
from benchmarks.contender import CannotFinish, Contender
from benchmarks.processes import ONE_THREAD, first_line, python
from polylin_common import machine

RAW = "raw gRPC"
_METHOD = "/Relay/Admission"
_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", 64 << 20)]


class RawMessages(Contender):
    """One message each way on each link, with no encoding and no arithmetic."""

    def __init__(self, bench: Bench, y: Array) -> None:
        super().__init__(RAW)
        self._bench, self._y = bench, y

    def set_up(self) -> None:
        echoes = [self._bench.start(python(__name__), ONE_THREAD) for _ in range(2)]
        relay = self._bench.start(python(__name__, *map(first_line, echoes)), ONE_THREAD)
        channel = grpc.insecure_channel(first_line(relay), _OPTIONS)
        self._pass = self._bench.enter_context(channel).unary_unary(_METHOD)

    def solve(self, limit: float) -> Array:
        try:
            return np.frombuffer(self._pass(self._y.tobytes(), timeout=limit))
        except grpc.RpcError as error:
            raise CannotFinish(error.code().name) from None

    def answer(self, solved: Array) -> Array:
        """The bytes came back as they went, so their half solves 2 I x = y."""
        return solved / 2


async def _serve(echoes: list[str]) -> None:
    """Relay to two echoes, or with none be an echo."""
    calls = [grpc.aio.insecure_channel(each, _OPTIONS).unary_unary(_METHOD) for each in echoes]

    async def answer(message: bytes, context: object) -> bytes:
        if not calls:
            return message
        half = len(message) // 2
        return b"".join(await asyncio.gather(calls[0](message[:half]), calls[1](message[half:])))

    methods = {"Admission": grpc.unary_unary_rpc_method_handler(answer)}
    handlers = [grpc.method_handlers_generic_handler("Relay", methods)]
    server = grpc.aio.server(handlers=handlers, options=_OPTIONS)
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    # The allocator and the event loop are those of the services, so neither shows in the ratio.
    machine.keep_freed_buffers()
    uvloop.run(_serve(sys.argv[1:]))
