"""A master and its workers, as a client sees them."""

import os
import secrets
import time
from collections.abc import Sequence
from typing import Any, Self

from polylin.connection import SHORT_TIMEOUT, Connection
from polylin.inputs import MatrixUpload
from polylin.problems import Linear, Problem
from polylin.system import System, plan_options
from polylin_common.errors import InvalidInput, NotEnoughWorkers
from polylin_common.frames import frames
from polylin_common.records import DEFAULT_TIMEOUT, Comparison, CostModel, SystemInfo, WorkerInfo
from polylin_common.security import File, Security
from polylin_common.wire import from_message, to_message
from polylin_proto.v1 import solver_pb2 as pb


def connect(
    address: str = "127.0.0.1:7070",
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

    `token` defaults to $POLYLIN_TOKEN. `tls_ca` turns TLS on, and `tls_cert` with `tls_key` makes
    it mutual. With `retry`, calls outlast a restart or a full queue, within their own timeouts.
    """
    token = os.environ.get("POLYLIN_TOKEN", "").strip() if token is None else token
    connection = Connection(address, Security(token, tls_ca, tls_cert, tls_key, tls_name), retry)
    try:
        connection.call("ListWorkers", pb.ListWorkersRequest(), timeout)
    except BaseException:
        connection.close()
        raise
    return Cluster(connection)


class Cluster:
    """Get one from `polylin.connect` or `polylin.local`. Threads may share it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.address = connection.address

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
    ) -> System:
        """Register a matrix or a problem, and return once every healthy worker has its shard.

        The planner chooses whatever is left open. `scheme` is "polylin", "replicated" or
        "baseline". `depth` is the steps per round, and `stragglers` the workers that may be
        missing from one: 1 by default, or 0 for "baseline" or a single worker. `workers` is the
        most to use. `iterations` tells that solves will run exactly so many steps.
        `solves` is how many are expected, 100 by default; the more, the more set-up pays.
        A `leased` system lapses unless `with system:` follows within seconds.
        `timeout` bounds the waiting for workers and for the master, but not the upload.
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
        fields = {"name": name, "replace": replace, "request_id": secrets.token_hex(16)}
        response = self._upload(problem, timeout, plan=plan, leased=leased, **fields)
        return System(self._connection, from_message(SystemInfo, response.system))

    def system(self, name: str) -> System:
        """A system that any client has registered."""
        system = System(self._connection, SystemInfo(name, ""))
        system.describe()
        return system

    def systems(self) -> list[SystemInfo]:
        response = self._connection.call("ListSystems", pb.ListSystemsRequest())
        return [from_message(SystemInfo, system) for system in response.systems]

    def drop(self, name: str, *, timeout: float = SHORT_TIMEOUT) -> None:
        self._connection.drop(name, timeout)

    def workers(self) -> list[WorkerInfo]:
        response = self._connection.call("ListWorkers", pb.ListWorkersRequest())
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
            response = self._upload(problem, SHORT_TIMEOUT, dry_run=True, **fields)
        else:
            fields |= {"size": size, "symmetric": symmetric} if size else {"system": problem.name}
            request = pb.ComparePlansRequest(**fields)
            response = self._connection.call("ComparePlans", request, DEFAULT_TIMEOUT)
        return from_message(Comparison, response.comparison)

    def _upload(self, problem: Any, timeout: float, **fields: Any) -> pb.PreprocessResponse:
        options, matrices = (problem if isinstance(problem, Problem) else Linear(problem))._parts()
        upload = MatrixUpload(matrices)
        fields["problem"] = to_message(pb.ProblemOptions, options)
        fields["arrays"] = [spec.to_message() for spec in upload.specs]

        def attempt(left: float) -> pb.PreprocessResponse:
            first = pb.PreprocessRequest(timeout=left, **fields)
            nbytes = sum(spec.nbytes for spec in upload.specs)
            return self._connection.upload("Preprocess", frames(first, upload.panels()), nbytes)

        return self._connection.retrying(attempt, timeout)
