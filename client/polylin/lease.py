"""Keeping a leased system alive, for as long as this process is."""

import threading

from polylin.connection import SHORT_TIMEOUT, Connection
from polylin_common.errors import PolyLinError
from polylin_common.records import SystemInfo
from polylin_common.rpc import ConnectionLost
from polylin_proto.v1 import solver_pb2 as pb

RETRY_SECONDS = 0.2


class Lease:
    """A lease is one open call, which is opened again on a new master. It needs no renewing."""

    def __init__(self, connection: Connection, info: SystemInfo) -> None:
        self._connection = connection
        self._request = pb.LeaseRequest(system=info.name, id=info.id)
        self._ended = threading.Event()
        connection.retrying(lambda left: self._open(), SHORT_TIMEOUT)
        threading.Thread(target=self._keep, name="polylin lease", daemon=True).start()

    def end(self) -> None:
        self._ended.set()
        self._call.cancel()

    def _open(self) -> None:
        if self._ended.is_set():
            return
        self._call = self._connection.stream("Lease", self._request)
        with self._connection.translated():
            next(self._call)

    def _keep(self) -> None:
        while not self._ended.is_set():
            try:
                with self._connection.translated():
                    # The master ends the call when the system is dropped.
                    next(self._call, None)
                return
            except ConnectionLost:
                self._reopen()
            except PolyLinError:
                return
        self._call.cancel()

    def _reopen(self) -> None:
        while not self._ended.wait(RETRY_SECONDS):
            try:
                return self._connection.retrying(lambda left: self._open(), SHORT_TIMEOUT)
            except ConnectionLost:
                continue
            except PolyLinError:
                self._ended.set()
