"""A loopback proxy that delays every byte and limits no rate.

`python -m benchmarks.proxy ROUND_TRIP PORT...` prints the port that stands for each one given.
"""

import asyncio
import selectors
import sys
from collections import deque
from functools import partial

HOST = "127.0.0.1"


class End(asyncio.Protocol):
    """One socket of a proxied connection. What it reads leaves by the other, `delay` later."""

    def __init__(self, delay: float, other: "End | None" = None) -> None:
        self.delay, self.other = delay, other
        self.loop = asyncio.get_running_loop()
        # Timers that fall due together may fire in any order, so they carry no data themselves.
        self.held: deque[bytes | None] = deque()

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        transport.set_write_buffer_limits(4 << 20)

    def data_received(self, data: bytes | None) -> None:
        self.held.append(data)
        self.loop.call_later(self.delay, self._release)

    def connection_lost(self, error: Exception | None) -> None:
        self.data_received(None)

    def _release(self) -> None:
        data = self.held.popleft()
        if self.other is None or self.other.transport.is_closing():
            return
        if data is None:
            self.other.transport.close()
        else:
            self.other.transport.write(data)

    # A receiver that does not read slows its sender, as it would without the proxy.
    def pause_writing(self) -> None:
        self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self.other.transport.resume_reading()


class Entrance(End):
    """The accepted socket, which is not read until the far one is connected."""

    def __init__(self, delay: float, port: int) -> None:
        super().__init__(delay)
        self.port = port

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        transport.pause_reading()
        self.dialling = self.loop.create_task(self._dial())

    async def _dial(self) -> None:
        try:
            far_end = partial(End, self.delay, self)
            _, self.other = await self.loop.create_connection(far_end, HOST, self.port)
        except OSError:
            self.transport.close()
        else:
            self.transport.resume_reading()


async def serve(round_trip: float, ports: list[int]) -> None:
    loop, delay = asyncio.get_running_loop(), round_trip / 2
    servers = [await loop.create_server(partial(Entrance, delay, p), HOST, 0) for p in ports]
    print(*(server.sockets[0].getsockname()[1] for server in servers), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    # epoll rounds every wait up to a millisecond, which would add 5% to the round trip.
    loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
    loop.run_until_complete(serve(float(sys.argv[1]), [int(port) for port in sys.argv[2:]]))
