"""Sending a problem to the master, and following what becomes of it."""

import contextlib
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import replace
from typing import Any

import grpc

from polylin import background
from polylin.bars import bar
from polylin.connection import Connection
from polylin.inputs import MatrixUpload
from polylin.labels import Labels, Names, is_graph, require_weights
from polylin.problems import Linear, PageRank, Problem
from polylin_common.errors import PolyLinError
from polylin_common.frames import frames
from polylin_common.records import ProblemOptions
from polylin_common.wire import to_message
from polylin_proto.v1 import solver_pb2 as pb

POLL_SECONDS = 0.1
# True draws a bar. Another thread tells a function the stage, and the share that is done or None.
StageProgress = Callable[[str, float | None], object] | bool | None


def as_problem(given: Any) -> Problem:
    return given if isinstance(given, Problem) else (PageRank if is_graph(given) else Linear)(given)


def upload(
    connection: Connection,
    options: ProblemOptions,
    matrices: dict[str, Any],
    timeout: float,
    progress: StageProgress = None,
    columns: Names | None = None,
    **fields: Any,
) -> tuple[pb.PreprocessResponse, Labels]:
    """Named columns are put in the order of `columns`. `fields` are those of the request."""
    square = options.kind in ("pagerank", "iteration")
    arrays, request_id = MatrixUpload(matrices, square, columns), secrets.token_hex(16)
    if options.kind == "pagerank":
        require_weights(arrays.matrix, arrays.labels.columns)
    fields |= {"problem": to_message(pb.ProblemOptions, options), "request_id": request_id}
    fields["arrays"] = [spec.to_message() for spec in arrays.specs]
    nbytes = sum(spec.nbytes for spec in arrays.specs)

    def attempt(left: float) -> pb.PreprocessResponse:
        first = pb.PreprocessRequest(timeout=left, **fields)
        return connection.upload("Preprocess", frames(first, arrays.panels()), nbytes)

    with _followed(connection, request_id, progress) if progress else contextlib.nullcontext():
        response = connection.retrying(attempt, timeout)
    return response, replace(arrays.labels, id=response.system.id)


@contextlib.contextmanager
def _followed(connection: Connection, request_id: str, progress: StageProgress) -> Iterator[None]:
    """What `progress` raises ends the call and is raised in its place, unless the call is over."""
    over, request = threading.Event(), pb.DescribePreprocessRequest(request_id=request_id)
    stop, failures = background.Stop(), list[BaseException]()

    def follow(show: Callable[[str, float | None], object]) -> None:
        while not over.wait(POLL_SECONDS):
            try:
                found = connection.once("DescribePreprocess", request, 1.0)
            except PolyLinError:
                # The call itself reports whatever is wrong, and an older master cannot tell.
                continue
            try:
                if found.stage:
                    show(found.stage, found.share if found.HasField("share") else None)
            except BaseException as error:
                failures.append(error)
                return stop()

    with contextlib.nullcontext(progress) if callable(progress) else bar(always=True) as show:
        show("uploading", 0.0)
        follower = threading.Thread(target=follow, args=[show], daemon=True)
        follower.start()
        outer = background.stopping.set(stop)
        try:
            yield
        except (CancelledError, grpc.FutureCancelledError):
            if not failures:
                raise
            raise failures[0] from None
        finally:
            background.stopping.reset(outer)
            over.set()
            follower.join()
