"""Commands to a peer's processes, which sleep on a socket between them."""

import socket
import time
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.contender import CannotFinish

Message = dict[str, Any]


class Remote:
    """Vectors travel as bytes, since the other side may have another NumPy."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._links: list[Connection] = []
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        self._listener.listen()
        self._listener.settimeout(60)

    def accept(self, count: int) -> list[Message]:
        """Wait for `count` processes, and return their greetings in order of rank."""
        with self._listener:
            links = [Connection(self._listener.accept()[0].detach()) for _ in range(count)]
        greeted = sorted(((link.recv(), link) for link in links), key=lambda pair: pair[0]["rank"])
        self._links = [link for _, link in greeted]
        return [greeting for greeting, _ in greeted]

    def call(self, messages: Sequence[Message], limit: float) -> list[Message]:
        """Give each process its message, and wait for every reply."""
        if not self._links:
            raise CannotFinish("an earlier solve broke it")
        deadline = time.monotonic() + limit
        try:
            for link, message in zip(self._links, messages, strict=True):
                link.send(message)
            replies = [_receive(link, deadline) for link in self._links]
        except (EOFError, OSError) as error:
            # A reply that came later would be taken for that of the next call.
            self.close()
            late = isinstance(error, TimeoutError)
            raise CannotFinish(f"no answer in {limit:g} s" if late else "aborted") from None
        if failure := replies[0].get("failure"):
            raise CannotFinish(failure)
        return replies

    def close(self) -> None:
        while self._links:
            self._links.pop().close()


def _receive(link: Connection, deadline: float) -> Message:
    if not link.poll(max(deadline - time.monotonic(), 0)):
        raise TimeoutError
    return link.recv()
