"""A master and its workers, as a client sees them."""

import os
import time
from collections.abc import Sequence
from typing import Any, Self

from polylin.connection import SHORT_TIMEOUT, Connection
from polylin.overview import of_systems, of_workers
from polylin.system import System, plan_options
from polylin.upload import StageProgress, as_problem, upload
from polylin_common.display import Displayed, Table
from polylin_common.errors import InvalidInput, NotEnoughWorkers, PolyLinError
from polylin_common.records import DEFAULT_TIMEOUT, Comparison, CostModel, SystemInfo, WorkerInfo
from polylin_common.security import File, Security, read_token
from polylin_common.wire import from_message, to_message
from polylin_proto.v1 import solver_pb2 as pb

PRINTING_SECONDS = 2.0
# A printed cluster shows so many of its workers, and of its systems.
SHOWN = 12


def connect(
    address: str | Sequence[str] | None = None,
    *,
    token: str | None = None,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    tls_name: str | None = None,
    timeout: float = 3.0,
    retry: bool = True,
) -> "Cluster":
    """Connect to a master, waiting up to `timeout` seconds for it to answer.

    `address` is HOST:PORT, or several, in a list or with commas, for a standby. It defaults to
    $POLYLIN_MASTER, or else 127.0.0.1:7070. `tls_ca` turns TLS on, and `tls_cert` with `tls_key`
    makes it mutual. These and `tls_name` default to $POLYLIN_TLS_CA and so on, and `token` to the
    content of $POLYLIN_TOKEN_FILE or to $POLYLIN_TOKEN, as on the command line.
    With `retry`, calls outlast a restart, a takeover or a full queue, within their own timeouts.
    """
    if address is None:
        address = _variable("MASTER") or "127.0.0.1:7070"
    elif not isinstance(address, str):
        address = ",".join(map(str, address))
    if token is None:
        token = read_token(file) if (file := _variable("TOKEN_FILE")) else _variable("TOKEN")
    security = Security(
        token,
        tls_ca or _variable("TLS_CA"),
        tls_cert or _variable("TLS_CERT"),
        tls_key or _variable("TLS_KEY"),
        tls_name or _variable("TLS_NAME"),
    )
    connection = Connection(address, security, retry)
    try:
        connection.call("ListWorkers", pb.ListWorkersRequest(), timeout)
    except BaseException:
        connection.close()
        raise
    return Cluster(connection)


def _variable(name: str) -> str | None:
    return os.environ.get(f"POLYLIN_{name}", "").strip() or None


class Cluster(Displayed):
    """Get one from `polylin.connect` or `polylin.local`. Threads may share it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.address = connection.address

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {self.address}>"

    def _tables(self) -> list[Table]:
        """Printing must neither fail nor wait long for a master that is away."""
        try:
            workers, systems = self._workers(PRINTING_SECONDS), self._systems(PRINTING_SECONDS)
        except PolyLinError as error:
            return [Table((), [[repr(self), error]])]
        counts = [("master", self.address), ("workers", len(workers)), ("systems", len(systems))]
        return [Table((), counts), of_workers(workers[:SHOWN]), of_systems(systems[:SHOWN])]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def preprocess(
        self,
        problem: Any,
        *,
        name: str | None = None,
        scheme: str = "auto",
        depth: int | None = None,
        stragglers: int | None = None,
        splits: Sequence[int] | None = None,
        parts: int | None = None,
        workers: int | None = None,
        iterations: int | None = None,
        max_shard_bytes: int | None = None,
        solves: int | None = None,
        replace: bool = False,
        leased: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
        progress: StageProgress = None,
    ) -> System:
        """Register a matrix or a problem, and return once every healthy worker has its shard.

        The planner chooses whatever is left open. `scheme` is "polylin", "replicated" or
        "baseline". `depth` is the steps per round, and `stragglers` the workers that may be
        missing from one: 1 by default, or 0 for "baseline" or a single worker. `workers` is the
        most to use. `iterations` tells that solves will run exactly so many steps.
        `solves` is how many are expected, 100 by default; the more, the more set-up pays.
        A `leased` system lapses unless `with system:` follows within seconds.
        `timeout` bounds the waiting for workers and for the master, but not the upload.
        `progress=True` draws a bar.
        """
        plan = plan_options(
            scheme=scheme,
            depth=depth,
            stragglers=stragglers,
            splits=splits,
            parts=parts,
            workers=workers,
            iterations=iterations,
            max_shard_bytes=max_shard_bytes,
            solves=solves,
        )
        if not isinstance(name, str | None):
            raise InvalidInput(f"a system's name must be text, not {name!r}")
        fields: dict[str, Any] = {"name": name, "replace": replace, "plan": plan, "leased": leased}
        parts_of = as_problem(problem)._parts()
        response, labels = upload(self._connection, *parts_of, timeout, progress, **fields)
        return System(self._connection, from_message(SystemInfo, response.system), labels)

    def system(self, name: str) -> System:
        """A system that any client has registered."""
        system = System(self._connection, SystemInfo(name, ""))
        system.describe()
        return system

    def systems(self) -> list[SystemInfo]:
        return self._systems(SHORT_TIMEOUT)

    def _systems(self, timeout: float) -> list[SystemInfo]:
        response = self._connection.call("ListSystems", pb.ListSystemsRequest(), timeout)
        return [from_message(SystemInfo, system) for system in response.systems]

    def drop(self, name: str, *, timeout: float = SHORT_TIMEOUT) -> None:
        self._connection.drop(name, timeout)

    def workers(self) -> list[WorkerInfo]:
        return self._workers(SHORT_TIMEOUT)

    def _workers(self, timeout: float) -> list[WorkerInfo]:
        response = self._connection.call("ListWorkers", pb.ListWorkersRequest(), timeout)
        return [from_message(WorkerInfo, worker) for worker in response.workers]

    def wait_for_workers(self, count: int, timeout: float = 60.0) -> None:
        deadline = time.monotonic() + timeout
        while (alive := sum(w.state in ("alive", "slow") for w in self.workers())) < count:
            if time.monotonic() > deadline:
                raise NotEnoughWorkers(f"{alive} of {count} workers are alive after {timeout:g} s")
            time.sleep(0.02)

    def plan(
        self,
        problem: Any = None,
        *,
        size: int | None = None,
        symmetric: bool = False,
        cluster: CostModel | None = None,
        **options: Any,
    ) -> Comparison:
        """Compare plans, and change nothing. `options` are the plan options of `preprocess`.

        `problem` is a `System`, or anything that `preprocess` takes. Or else `size` describes a
        dense matrix that need not exist. `cluster` describes workers to use in place of these.
        """
        if (problem is None) == (size is None) or (size is not None and size < 1):
            raise InvalidInput("give either a problem or a positive size to plan for")
        described = cluster and to_message(pb.CostModel, cluster)
        fields: dict[str, Any] = {"plan": plan_options(**options), "cluster": described}
        if size is None and not isinstance(problem, System):
            parts = as_problem(problem)._parts()
            response, _ = upload(self._connection, *parts, SHORT_TIMEOUT, dry_run=True, **fields)
        else:
            fields |= {"size": size, "symmetric": symmetric} if size else {"system": problem.name}
            request = pb.ComparePlansRequest(**fields)
            response = self._connection.call("ComparePlans", request, DEFAULT_TIMEOUT)
        return from_message(Comparison, response.comparison)
