"""Groups of flags that several commands share."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import polylin
from polylin.launch import Launch
from polylin_common.errors import InvalidInput
from polylin_common.records import DEFAULT_TIMEOUT, SolveOptions
from polylin_common.units import parse_bytes

if TYPE_CHECKING:
    from polylin.cluster import Cluster

DEFAULT_MASTER = "127.0.0.1:7070"


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Present each field of a command's dataclass parameters to Typer as a flag of its own."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flat = [p for p in parameters if p.name not in groups]
    for group in groups.values():
        flat += inspect.signature(group).parameters.values()

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def flags(panel: str) -> Callable[..., Any]:
    """Makes the flags of one section of `--help`."""

    def flag(text: str, *names: str, env: str | None = None, **more: Any) -> Any:
        variable = env and f"POLYLIN_{env}"
        return typer.Option(*names, help=text, rich_help_panel=panel, envvar=variable, **more)

    return flag


def token_from(file: Path | None, variable: str = "POLYLIN_TOKEN") -> str:
    """A token never comes from a flag, where every user of the machine could read it."""
    from polylin_common.security import read_token

    return read_token(file) if file else os.environ.get(variable, "").strip()


AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
_cluster, _plan, _stop, _files = map(flags, ("Cluster", "Plan", "Stopping", "Files"))


@dataclass(frozen=True)
class Master:
    master: Annotated[
        str | None, _cluster("The master's HOST:PORT; A,B for a standby too.", env="MASTER")
    ] = None
    token_file: Annotated[Path | None, _cluster("Or set POLYLIN_TOKEN.", env="TOKEN_FILE")] = None
    tls_ca: Annotated[Path | None, _cluster("Use TLS, trusting this CA.", env="TLS_CA")] = None
    tls_cert: Annotated[Path | None, _cluster("For mutual TLS.", env="TLS_CERT")] = None
    tls_key: Annotated[Path | None, _cluster("For mutual TLS.", env="TLS_KEY")] = None
    tls_name: Annotated[str | None, _cluster("The master's certified name.", env="TLS_NAME")] = None

    def connect(self) -> "Cluster":
        return polylin.connect(
            self.master or DEFAULT_MASTER,
            token=token_from(self.token_file),
            tls_ca=self.tls_ca,
            tls_cert=self.tls_cert,
            tls_key=self.tls_key,
            tls_name=self.tls_name,
        )


@dataclass(frozen=True)
class Where(Master):
    local: Annotated[
        int | None, _cluster("Start this many workers here: 4, if there is no --master.", min=1)
    ] = None
    system: Annotated[str | None, _cluster("Use a system that the master already has.")] = None

    def prepare(self, local_default: int = 4) -> Callable[[], "Cluster"]:
        """What opens the cluster. A local one starts now, while the command reads its input."""
        if self.local and self.master and self.master != os.environ.get("POLYLIN_MASTER"):
            raise InvalidInput("give either --master or --local")
        if self.local and self.system:
            raise InvalidInput("--system needs a running master, not --local")
        if not self.local and (self.master or self.system):
            return self.connect
        launch = Launch(workers := self.local or local_default)
        return lambda: polylin.LocalCluster(workers, None, None, launch)


@dataclass(frozen=True)
class Planning:
    scheme: Annotated[str, _plan("auto, polylin, replicated or baseline.")] = "auto"
    depth: Annotated[int | None, _plan("Steps per round.", min=1)] = None
    stragglers: Annotated[int | None, _plan("Workers that a round can miss: 1.", min=0)] = None
    iterations: Annotated[int | None, _plan("Run exactly this many plain steps.", min=1)] = None
    rounds: Annotated[int | None, _plan("Run --iterations in this many rounds.", min=1)] = None
    splits: Annotated[str | None, _plan("For polylin: one per pair of steps, as in 2,3.")] = None
    parts: Annotated[int | None, _plan("Row parts, for replicated or direct.", min=1)] = None
    workers: Annotated[int | None, _plan("Use this many, and keep the rest spare.", min=1)] = None
    max_shard_bytes: Annotated[str | None, _plan("The most per worker, as in 2GB.")] = None
    solves: Annotated[int | None, _plan("Solves expected: 100, or 1 for a one-off.", min=1)] = None

    def options(self) -> dict[str, Any]:
        """The keywords for `Cluster.preprocess`."""
        options = dataclasses.asdict(self)
        if rounds := options.pop("rounds"):
            if not self.iterations or self.depth:
                raise InvalidInput("--rounds needs --iterations, and then sets --depth")
            options["depth"] = depth = -(-self.iterations // rounds)
            if (actual := -(-self.iterations // depth)) != rounds:
                raise InvalidInput(
                    f"{self.iterations} steps do not fill {rounds} equal rounds; try {actual}"
                )
        if self.splits:
            if not all(part.strip().isdecimal() for part in self.splits.split(",")):
                raise InvalidInput(f"--splits takes whole numbers such as 2,3, not {self.splits!r}")
            options["splits"] = [int(part) for part in self.splits.split(",")]
        if self.max_shard_bytes:
            options["max_shard_bytes"] = parse_bytes(self.max_shard_bytes)
        return options


@dataclass(frozen=True)
class Stopping:
    rtol: Annotated[float, _stop("The relative residual to reach.", min=0)] = SolveOptions.rtol
    atol: Annotated[float, _stop("Or this absolute one.", min=0)] = SolveOptions.atol
    max_iterations: Annotated[int, _stop("The most steps.", min=0)] = SolveOptions.max_iterations
    driver: Annotated[str, _stop("krylov, or stationary: the plain iteration.")] = "krylov"
    timeout: Annotated[float, _stop("Seconds, waiting for workers included.")] = DEFAULT_TIMEOUT
    verify: Annotated[str, _stop("auto, exact, or sketch: how a dense system is judged.")] = "auto"


@dataclass(frozen=True)
class Reading:
    decimal: Annotated[str | None, _files("The decimal mark, if a table leaves doubt.")] = None
    encoding: Annotated[str | None, _files("The text encoding, if not Unicode.")] = None
    header: Annotated[
        bool | None, _files("Whether the first row names the columns.", "--header/--no-header")
    ] = None
    delimiter: Annotated[str | None, _files("What separates cells: as in , or tab or space.")] = (
        None
    )
    sheet: Annotated[str | None, _files("A workbook's sheet, if not the first table.")] = None

    def options(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class Reporting:
    output: Annotated[
        Path | None,
        _files("Write the answer: .npy, .mtx, .csv, .tsv, .txt, .json.", "-o", "--output"),
    ] = None
    plot: Annotated[Path | None, _files("Draw convergence and reply times: .png, .svg, .pdf.")] = (
        None
    )
    error_bound: Annotated[
        float | None, _stop("Also report the plain steps that surely reach this error.")
    ] = None
    as_json: AsJson = False
