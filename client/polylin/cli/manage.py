"""`polylin preprocess`, `status`, `replan` and `drop`, which work on a running master."""

import dataclasses
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import polylin
from polylin import overview
from polylin.cli.options import AsJson, Master, Planning, Reading
from polylin.cli.sources import (
    MATRIX_HELP,
    Fit,
    Links,
    Method,
    NearNullSpace,
    read_linear,
    read_matrix,
)
from polylin.cli.terminal import note, print_fitted, print_json, say
from polylin_common.errors import InvalidInput
from polylin_common.records import DEFAULT_TIMEOUT, SystemInfo
from polylin_common.units import parse_duration

Name = Annotated[str, typer.Argument(help="The system's name.")]
Timeout = Annotated[float, typer.Option(help="Seconds to wait for workers.")]


def preprocess(
    matrix: Annotated[str, typer.Argument(help=MATRIX_HELP)],
    connection: Master,
    planning: Planning,
    fit: Fit,
    links: Links,
    reading: Reading,
    name: Annotated[str | None, typer.Option(help="By default, the file's name.")] = None,
    kind: Annotated[
        str, typer.Option(help="linear, iteration, least-squares or pagerank.")
    ] = "linear",
    method: Method = "auto",
    near_null_space: NearNullSpace = None,
    replace: Annotated[bool, typer.Option("--replace", help="Replace one of that name.")] = False,
    timeout: Timeout = DEFAULT_TIMEOUT,
    as_json: AsJson = False,
) -> None:
    """Register a matrix with a master, for `solve --system NAME`."""
    readers: dict[str, Any] = {
        "linear": lambda: read_linear(matrix, reading, method, near_null_space),
        "iteration": lambda: polylin.Iteration(read_matrix(matrix, reading)),
        "least-squares": lambda: fit.read(matrix, reading, method)[0],
        "pagerank": lambda: links.read(matrix, reading, method)[0],
    }
    if kind not in readers:
        raise InvalidInput(f"--kind must be one of {', '.join(readers)}, not {kind!r}")
    if method != "auto" and kind == "iteration":
        raise InvalidInput("--method is only for --kind linear, least-squares or pagerank")
    used = {"least-squares": fit != Fit(), "pagerank": links != Links(), "linear": near_null_space}
    for other in (other for other in used if used[other] and other != kind):
        raise InvalidInput(f"some of these flags are only for --kind {other}")
    options, problem = planning.options(), readers[kind]()
    name = name or ("input" if matrix == "-" else Path(matrix).name.partition(".")[0])
    with connection.connect() as cluster:
        system = cluster.preprocess(
            problem,
            name=name,
            replace=replace,
            timeout=timeout,
            progress=sys.stderr.isatty(),
            **options,
        )
    _show(system.info, as_json)


def replan(
    name: Name,
    connection: Master,
    planning: Planning,
    timeout: Timeout = DEFAULT_TIMEOUT,
    as_json: AsJson = False,
) -> None:
    """Plan a system again for the workers that are there now, with no new upload."""
    options = {} if planning == Planning() else planning.options()
    with connection.connect() as cluster:
        system = cluster.system(name)
        with warnings.catch_warnings(record=True, action="always") as caught:
            system.replan(timeout=timeout, **options)
    for warning in caught:
        note(f"warning: {warning.message}")
    _show(system.info, as_json)


def drop(
    connection: Master,
    name: Annotated[str | None, typer.Argument(help="The system's name.")] = None,
    idle: Annotated[
        str | None,
        typer.Option(help="Drop all that were not used for so long, as in 12h.", metavar="TIME"),
    ] = None,
    unnamed: Annotated[
        bool, typer.Option("--unnamed", help="With --idle: only those that were given no name.")
    ] = False,
) -> None:
    """Remove a system, or all idle ones, from the master and the workers."""
    if (name is None) == (idle is None) or (unnamed and idle is None):
        raise InvalidInput("give either a system's name, or --idle TIME and perhaps --unnamed")
    seconds = parse_duration(idle or "0")
    with connection.connect() as cluster:
        names = [name] if name is not None else _idle_names(cluster.systems(), seconds, unnamed)
        for each in names:
            cluster.drop(each)
            say(f"dropped {each}")
    if not names:
        say("no system has been idle for so long")


def _idle_names(systems: list[SystemInfo], seconds: float, only_unnamed: bool) -> list[str]:
    """A leased system ends with its client, however long that leaves it unused."""
    return [
        each.name
        for each in systems
        if each.idle_seconds is not None and each.idle_seconds >= seconds and not each.leased
        if not only_unnamed or re.fullmatch("system-[0-9a-f]{8}", each.name)
    ]


def status(connection: Master, as_json: AsJson = False) -> None:
    """Show a master's workers and systems."""
    with connection.connect() as cluster:
        workers, systems = cluster.workers(), cluster.systems()
    if as_json:
        listed: dict[str, list[Any]] = {"workers": workers, "systems": systems}
        print_json({key: list(map(dataclasses.asdict, items)) for key, items in listed.items()})
        return
    print_fitted(overview.of_workers(workers))
    print()
    if not systems:
        say("no systems")
        return
    print_fitted(overview.of_systems(systems))
    for system in systems:
        for remark in filter(None, (system.reason, system.rows and system.detail)):
            say(f"{system.name}: {remark}")


def _show(info: SystemInfo, as_json: bool) -> None:
    if as_json:
        print_json(dataclasses.asdict(info))
    else:
        say(f"{info.name}: {info.rows} x {info.columns}, {info.state}; {info.plan}")
        if info.reason:
            say(f"method: {info.reason}")
