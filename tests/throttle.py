"""A slow link on loopback: proxies whose traffic towards their targets shares one rate."""

import contextlib
import socket
import threading
import time

PIECE = 4096


class SlowLink(contextlib.ExitStack):
    def __init__(self, bits_per_second):
        super().__init__()
        self._seconds_per_byte, self._free_at = 8 / bits_per_second, 0.0
        self._lock = threading.Lock()

    def to(self, address):
        """An address that leads there."""
        host, port = address.split(":")
        listener = self._own(socket.create_server(("127.0.0.1", 0)))

        def accept():
            while True:
                near = self._own(listener.accept()[0])
                far = self._own(socket.create_connection((host, int(port))))
                _start(self._pump, near, far, True)
                _start(self._pump, far, near, False)

        _start(accept)
        return f"127.0.0.1:{listener.getsockname()[1]}"

    def _own(self, each):
        each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return owned(self, each)

    def _pump(self, source, target, slow):
        try:
            while data := source.recv(PIECE):
                if slow:
                    with self._lock:
                        start = max(self._free_at, time.monotonic())
                        self._free_at = due = start + len(data) * self._seconds_per_byte
                    time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
        finally:
            hang_up(target)


def owned(stack, each):
    """End the socket with the stack. Closing alone leaves it open while a thread waits on it."""
    stack.enter_context(each)
    stack.callback(hang_up, each)
    return each


def hang_up(each):
    with contextlib.suppress(OSError):
        each.shutdown(socket.SHUT_RDWR)


def _start(function, *arguments):
    def run():
        with contextlib.suppress(OSError):
            function(*arguments)

    threading.Thread(target=run, daemon=True).start()
