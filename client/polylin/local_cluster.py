"""A cluster of real processes on this machine."""

from os import PathLike

from polylin.cluster import Cluster
from polylin.connection import Connection
from polylin.launch import Launch
from polylin_common.security import Security


def local(
    workers: int = 8,
    *,
    worker_memory: int | None = None,
    state_dir: str | PathLike[str] | None = None,
) -> "LocalCluster":
    """Start a master and workers on loopback, behind a random token.

    They end when the cluster is closed, when nothing refers to it or to its systems, and by
    themselves if this process dies. Systems end with them, unless there is a `state_dir`.
    """
    return LocalCluster(workers, worker_memory, state_dir)


class LocalCluster(Cluster):
    def __init__(
        self,
        workers: int,
        worker_memory: int | None,
        state_dir: str | PathLike[str] | None,
        launch: Launch | None = None,
    ) -> None:
        """`launch` has the processes, if they were started ahead."""
        self._launch = launch = launch or Launch(workers, worker_memory, state_dir)
        self.token = launch.token
        try:
            services = launch.services()
            master = services["master"]
            self.worker_addresses: list[str] = [each["address"] for each in services["workers"]]
            self.worker_pids: list[int] = [each["pid"] for each in services["workers"]]
            self.master_pid: int = master["pid"]
            self.metrics_address: str = master["metrics"]
            # Nobody would restart this master, so waiting for it is pointless.
            super().__init__(Connection(master["address"], Security(self.token), retry=False))
            # Systems hold the connection, and so keep the processes alive.
            self._connection.owner = launch
            self.wait_for_workers(workers)
        except BaseException:
            launch.stop()
            raise

    def close(self) -> None:
        super().close()
        self._launch.stop()
