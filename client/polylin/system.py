"""A registered system, ready for right-hand sides."""

import asyncio
import contextlib
import copy
import math
import time
import warnings
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from polylin import background
from polylin.bars import bar, showing
from polylin.connection import GRACE_SECONDS, Connection
from polylin.inputs import columns
from polylin.labels import Labels, Names, goes_by_name, in_order, require_same_rows
from polylin.lease import Lease
from polylin.problems import Problem
from polylin.result import AccuracyWarning, NotConverged, Result
from polylin.upload import StageProgress, upload
from polylin_common.arrays import CHUNK_BYTES, Array, Assembler, announce, read_specs
from polylin_common.errors import InvalidInput, PolyLinError, Unavailable, UnknownSystem
from polylin_common.frames import frames
from polylin_common.records import (
    DEFAULT_TIMEOUT,
    Plan,
    PlanOptions,
    Prediction,
    Progress,
    Report,
    SolveOptions,
    SystemInfo,
    is_timeout,
    unknowns_in_words,
)
from polylin_common.wire import from_message, to_message
from polylin_proto.v1 import solver_pb2 as pb

PARTING_SECONDS = 5.0
FACTORING_METHODS = ("direct", "inverse", "normal")


class System:
    """Get one from `Cluster.preprocess` or `Cluster.system`. Threads may share it."""

    def __init__(
        self, connection: Connection, info: SystemInfo, labels: Labels | None = None
    ) -> None:
        self._connection, self._labels = connection, labels or Labels()
        # As last heard from the master; `describe` asks again.
        self.info = info
        # Each with the id that it is for, since `describe` follows the name.
        self._leases: list[tuple[Lease | None, str]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """The copy has the same credentials, and holds no lease."""
        return System, (self._connection, self.info, self._labels)

    def __enter__(self) -> Self:
        """Lease the system: it is dropped after the block, or soon after this process is gone."""
        # A master of an older release gives no id, and has no leases.
        info = self.info
        self._leases.append((Lease(self._connection, info) if info.id else None, info.id))
        return self

    def __exit__(self, *exception: object) -> None:
        lease, leased_id = self._leases.pop()
        try:
            if not self._leases:
                # If the master is away, the lease ends the system later.
                with contextlib.suppress(UnknownSystem, *([Unavailable] if lease else [])):
                    self._connection.drop(self.name, PARTING_SECONDS, leased_id)
        finally:
            if lease:
                lease.end()

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def plan(self) -> Plan:
        return self.info.plan

    def __repr__(self) -> str:
        size = f"{self.info.rows} x {self.info.columns}"
        return f"<System {self.name!r}: {self.info.problem.kind}, {size}; {self.plan}>"

    def solve(
        self,
        y: Any = None,
        *,
        x0: Any = None,
        rtol: float = SolveOptions.rtol,
        atol: float = SolveOptions.atol,
        max_iterations: int = SolveOptions.max_iterations,
        iterations: int | None = None,
        driver: str = SolveOptions.driver,
        timeout: float = DEFAULT_TIMEOUT,
        progress: Callable[[Progress], object] | bool | None = None,
        trace: bool = False,
        trans: str = "N",
        verify: str = "auto",
    ) -> Result:
        """Solve for y, of shape (N,) or (N, k). For PageRank, no y means the uniform one.

        Success is a true residual of at most `max(rtol * |y|, atol)` in every column, with the
        rows as given and equilibrated; anything else raises `NotConverged`. An x that passes but
        may be far off comes with an `AccuracyWarning`.

        With `iterations`, exactly that many plain steps are run and no residual is computed.
        `driver` is "krylov" or "stationary", the paper's plain iteration.
        `timeout` covers the whole call, waiting for workers or for the master included.
        `trans` is "N", or "T" or "H" for the transpose or the conjugate transpose of M.
        `verify` is "exact" to have the master read even a large dense matrix for the verdict.
        `progress` is a function to tell ten times a second, or True to draw a bar.
        """
        labels = self._labels
        arrays, is_vector = self._vectors(y, x0, trans)
        options = SolveOptions(
            rtol, atol, max_iterations, iterations, driver, timeout, trace, trans, verify
        )
        x_bytes = 16 * max(self.info.rows, self.info.columns) * arrays["y"].shape[1]
        short = not (progress or trace) and x_bytes <= 2 * CHUNK_BYTES

        def attempt(left: float) -> tuple[Report, dict[str, Array]]:
            first = pb.SolveStreamRequest(
                system=self.name,
                options=to_message(pb.SolveOptions, replace(options, timeout=left)),
                arrays=announce(arrays),
            )
            replies = self._connection.solve(
                first, list(arrays.values()), left + GRACE_SECONDS, short
            )
            with contextlib.closing(replies):
                for response, data in replies:
                    if response.HasField("report"):
                        assembler = Assembler(read_specs(response.arrays))
                        assembler.feed(data)
                        break
                    if tell:
                        tell(from_message(Progress, response.progress))
                for rest in replies:
                    assembler.feed(rest.data)
            return from_message(Report, response.report), assembler.arrays()

        with contextlib.ExitStack() as stack:
            if progress and not callable(progress):
                progress = showing(stack.enter_context(bar(always=True)), rtol, iterations)
            tell = progress if callable(progress) else None
            report, answer = self._connection.retrying(attempt, timeout)
        if trans != "N" and not report.method:
            raise PolyLinError("the master is of a release that cannot solve with the transpose")
        names = self._names(labels, trans)
        if labels.id and report.system_id != labels.id:
            # Another matrix has taken the system's name, and these names say nothing about it.
            if self._by_name(y, x0):
                raise UnknownSystem(
                    f"system {self.name!r} has been replaced, and its names with it"
                )
            names = None if names is None else ()
        residuals = np.array(report.residuals)
        result = Result(
            x=answer["x"][:, 0] if is_vector else answer["x"],
            outcome=report.outcome,
            residual=float(residuals.max()) if len(residuals) else None,
            iterations=report.iterations,
            rounds=report.rounds,
            seconds=report.seconds,
            driver=report.driver,
            residuals=residuals,
            history=answer["history"],
            reply_seconds=answer["reply_seconds"],
            method=report.method,
            error_estimate=report.error_estimate,
            warning=report.warning,
            notes=report.notes,
            rank=report.rank,
            # A master of an older release knows no other way.
            verified=report.verified or ("exact" if len(residuals) else ""),
            names=names,
            undetermined=np.array(report.undetermined, int),
        )
        if not report.succeeded:
            advice, free = report.advice, report.undetermined
            if free and names is not None and len(names):
                advice = advice.replace(
                    unknowns_in_words(free), unknowns_in_words(free, list(names))
                )
            raise NotConverged(advice, result)
        if report.warning:
            warnings.warn(report.warning, AccuracyWarning, stacklevel=2)
        return result

    def submit(self, y: Any = None, **options: Any) -> "Future[Result]":
        """Start `solve(y, **options)`. Cancelling the future stops the work, at any point.

        A `timeout` that is given runs from now, even if the solve must wait behind others.
        """
        return self._later(y, options)()

    def solve_async(self, y: Any = None, **options: Any) -> Coroutine[Any, Any, Result]:
        """`solve` for asyncio. Cancelling it stops the work."""

        async def solved(start: Callable[[], "Future[Result]"]) -> Result:
            return await asyncio.wrap_future(start())

        return solved(self._later(y, options))

    def _later(self, y: Any, options: dict[str, Any]) -> Callable[[], "Future[Result]"]:
        """Return what submits the solve. The caller is free to change its own arrays at once."""
        options["x0"] = copy.deepcopy(options.get("x0"))
        solve, timeout = partial(self.solve, copy.deepcopy(y), **options), options.get("timeout")

        def start() -> "Future[Result]":
            # `solve` refuses a timeout that makes no sense.
            if timeout is None or not is_timeout(timeout):
                return self._connection.submit(self.name, solve, math.inf)
            deadline = time.monotonic() + float(timeout)

            def work() -> Result:
                if (left := deadline - time.monotonic()) <= 0:
                    raise Unavailable(background.EXPIRED)
                return solve(timeout=left)

            return self._connection.submit(self.name, work, deadline)

        return start

    def update(
        self, matrix: Any, *, timeout: float = DEFAULT_TIMEOUT, progress: StageProgress = None
    ) -> None:
        """Give the system new values of the same shape, all at once or not at all.

        If they have no nonzero where the old had none, the partition, the ordering and the plan
        are reused. Solves that have begun end with the old values, if the workers have room for
        both. An iteration that has a Q takes an `Iteration`.
        """
        info = self.info
        if not info.id:
            raise PolyLinError("the master is of a release that cannot update; replace the system")
        options, matrices = info.problem, {"matrix": matrix}
        if isinstance(matrix, Problem):
            given, matrices = matrix._parts()
            if given.method == "auto":
                given = replace(given, method=options.method)
            if changed := [
                name for name, value in vars(given).items() if value != getattr(options, name)
            ]:
                raise InvalidInput(
                    f"an update changes the values alone, and not the {changed[0]}; pass the "
                    "bare matrix or repeat the system's own options, or else replace the system"
                )
        if self._labels.weighted and "weights" not in matrices:
            require_same_rows(matrices["matrix"], self._labels.rows)
        fields = {"name": info.name, "update": self._labels.id or info.id}
        response, labels = upload(
            self._connection, options, matrices, timeout, progress, self._labels.columns, **fields
        )
        self.info = from_message(SystemInfo, response.system)
        before, after = info.problem.method, self.info.problem.method
        if before in FACTORING_METHODS and after not in FACTORING_METHODS:
            warnings.warn(
                f"the update has cost the system its factors; it now uses {self.info.reason}",
                stacklevel=2,
            )
        if labels.rows is not None or labels.columns is not None:
            self._labels = replace(labels, weighted=labels.weighted or self._labels.weighted)

    def predict_iterations(self, y: Any = None, *, error: float, x0: Any = None) -> Prediction:
        """How many plain steps surely bring x within `error` of the solution, in the 2-norm.

        This is the paper's Lemma 1 in its norm form, so it needs a norm of A below 1.
        """
        arrays, _ = self._vectors(y, x0)

        def attempt(left: float) -> Any:
            first = pb.PredictIterationsRequest(
                system=self.name, error=error, arrays=announce(arrays)
            )
            messages, nbytes = frames(first, arrays.values()), arrays["y"].nbytes
            return self._connection.once("PredictIterations", messages, left, nbytes)

        return from_message(Prediction, self._connection.retrying(attempt, DEFAULT_TIMEOUT))

    def as_linear_operator(self, **options: Any) -> Any:
        """The map y -> x as a SciPy `LinearOperator`. `options` are those of `solve`.

        For a linear system it has `.T` and `.H`.
        """
        from scipy.sparse.linalg import LinearOperator

        if self.info.problem.kind == "pagerank":
            raise InvalidInput("PageRank scales its answer to sum 1, which is not a linear map")

        def apply(y: Array) -> Array:
            return self.solve(y, trans=trans, **options).x

        def adjoint(y: Array) -> Array:
            if trans == "T":
                return self.solve(np.conj(y), **options).x.conj()
            return self.solve(y, trans="H" if trans == "N" else "N", **options).x

        trans, shape = options.pop("trans", "N"), (self.info.columns, self.info.rows)
        return LinearOperator(
            shape,
            matvec=apply,
            matmat=apply,
            rmatvec=adjoint,
            rmatmat=adjoint,
            dtype=np.dtype(self.info.dtype),
        )

    def describe(self) -> SystemInfo:
        request = pb.DescribeSystemRequest(system=self.name)
        self.info = from_message(
            SystemInfo, self._connection.call("DescribeSystem", request).system
        )
        return self.info

    def replan(self, *, timeout: float = DEFAULT_TIMEOUT, **options: Any) -> Plan:
        """Plan again for the workers that are there now, with no new upload.

        `options` are the plan options of `Cluster.preprocess`. With none, the last ones stand.
        """
        plan = plan_options(**options) if options else None

        def attempt(left: float) -> Any:
            request = pb.ReplanRequest(system=self.name, plan=plan, timeout=left)
            return self._connection.once("Replan", request, None)

        response = self._connection.retrying(attempt, timeout)
        self.info = from_message(SystemInfo, response.system)
        if response.warning:
            warnings.warn(response.warning, stacklevel=2)
        return self.plan

    def drop(self) -> None:
        """Remove the system from the master's disk and its shards from the workers."""
        self._connection.drop(self.name)

    def _by_name(self, *vectors: Any) -> bool:
        by_node = self.info.problem.kind == "pagerank"
        return any(goes_by_name(each, self._labels.rows, by_node) for each in vectors)

    def _names(self, labels: Labels, trans: str) -> Names | None:
        """Of the entries of x."""
        names = labels.columns if trans == "N" else labels.rows
        if names is None or not self.info.problem.intercept:
            return names
        return ("(intercept)" if "intercept" in names else "intercept", *names)

    def _vectors(self, y: Any, x0: Any, trans: str = "N") -> tuple[dict[str, Array], bool]:
        if y is None:
            if self.info.problem.kind != "pagerank":
                raise InvalidInput("a solve needs the right-hand side y")
            y = np.ones(self.info.rows)
        if self._labels.id is None and self._by_name(y, x0):
            raise InvalidInput(
                "only the System that `preprocess` returned has names; give a vector"
            )
        info, labels, by_node = self.info, self._labels, self.info.problem.kind == "pagerank"
        sides = [(labels.rows, info.rows), (self._names(labels, "N"), info.columns)]
        of_y, of_x = sides if trans == "N" else sides[::-1]
        y = in_order("y", y, *of_y, by_node)
        arrays = {"y": columns("y", y)}
        if x0 is not None:
            x0 = in_order("x0", x0, *of_x, by_node)
            start = columns("x0", x0)
            if np.ndim(x0) == 1:
                start = np.repeat(start, arrays["y"].shape[1], axis=1)
            arrays["x0"] = start
        return arrays, np.ndim(y) == 1


def plan_options(**options: Any) -> pb.PlanOptions:
    options["splits"] = () if options.get("splits") is None else tuple(np.ravel(options["splits"]))
    return to_message(pb.PlanOptions, PlanOptions(**options))
