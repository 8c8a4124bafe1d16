"""`polylin plan`."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import polylin
from polylin.cli.options import AsJson, Planning, Reading, Where, flags
from polylin.cli.sources import MATRIX_HELP, Method, read_matrix
from polylin.cli.terminal import note, print_json, print_table, say
from polylin_common.errors import InvalidInput
from polylin_common.records import Comparison, CostModel, Estimate
from polylin_common.units import format_bytes, format_seconds, parse_bytes

SHOWN = 12
_described = flags("A described cluster (with --workers, and no --master)")


@dataclass(frozen=True)
class Described:
    memory: Annotated[str | None, _described("Room for shards on each worker.")] = None
    beta1: Annotated[float | None, _described("Seconds per round: 0.001.")] = None
    beta2: Annotated[float | None, _described("Seconds per byte and worker: 8e-9.")] = None
    compute_rate: Annotated[float | None, _described("Bytes of matrix per second: 8e9.")] = None
    cores: Annotated[int | None, _described("Workers that can compute at once: all.", min=1)] = None
    cpu_share: Annotated[float | None, _described("A worker's CPU quota, up to 1.")] = None
    master_bandwidth: Annotated[
        str | None, _described("Bytes per second between the master and all workers: 1GB.")
    ] = None

    def model(self, workers: int | None) -> CostModel:
        if workers is None:
            raise InvalidInput(
                "give --master or --local, or describe a cluster with --workers; the flags that "
                "describe one do not apply to a live cluster"
            )
        given = {k: v for k, v in dataclasses.asdict(self).items() if v is not None}
        given |= {name: parse_bytes(size) for name, size in given.items() if isinstance(size, str)}
        return CostModel(workers, **given)


def plan(
    where: Where,
    described: Described,
    planning: Planning,
    reading: Reading,
    matrix: Annotated[str | None, typer.Argument(help=MATRIX_HELP)] = None,
    size: Annotated[
        int | None, typer.Option(help="Or a dense N x N matrix, for 24 --iterations.", min=1)
    ] = None,
    symmetric: Annotated[bool, typer.Option("--symmetric", help="For --size.")] = False,
    method: Method = "auto",
    show_all: Annotated[bool, typer.Option("--all", help="Show every candidate.")] = False,
    as_json: AsJson = False,
) -> None:
    """Compare plans by the cost model, on a live cluster or a described one."""
    if [matrix, size, where.system].count(None) != 2:
        raise InvalidInput("give one of a matrix, --size and --system")
    if not matrix and method != "auto":
        note("--method is only for a matrix, and is ignored")
    live = (where.master or where.local or where.system) and described == Described()
    model = None if live else described.model(planning.workers)
    options = planning.options()
    problem: Any = matrix and polylin.Linear(read_matrix(matrix, reading), method)
    # The planner lives in the master, which needs no workers to plan for described ones.
    with where.prepare(local_default=0)() as cluster:
        problem = cluster.system(where.system) if where.system else problem
        comparison = cluster.plan(problem, size=size, symmetric=symmetric, cluster=model, **options)
    if as_json:
        print_json(dataclasses.asdict(comparison))
    else:
        _print(comparison, show_all)


def _print_methods(comparison: Comparison) -> None:
    def row(each: Estimate) -> list[str]:
        times = (each.setup_seconds, each.solve_seconds)
        verdict = (
            "chosen" if each.method == comparison.method else "ruled out" * bool(each.ruled_out)
        )
        return [each.method, *("" if t is None else format_seconds(t) for t in times), verdict]

    if len(comparison.estimates) > 1:
        print_table(["method", ">set-up", ">solve", ""], map(row, comparison.estimates))
        print()
    say(f"Method: {comparison.method_reason}.")
    print()


def _print(comparison: Comparison, show_all: bool) -> None:
    model, candidates = comparison.model, comparison.candidates
    say(
        f"{model.workers} workers on {model.cores or model.workers} cores: "
        f"beta_1 {format_seconds(model.beta1)}, beta_2 {model.beta2 * 1e9:.3g} ns/B, "
        f"compute {format_bytes(model.compute_rate)}/s"
        + f" for {100 * model.cpu_share:.3g}% of the time" * (model.cpu_share < 1)
        + f", the master's link {format_bytes(model.master_bandwidth)}/s"
    )
    print()
    if comparison.method_reason:
        _print_methods(comparison)
    shown = [
        c for i, c in enumerate(candidates) if show_all or i < SHOWN or c.plan.scheme == "baseline"
    ]
    headers = ["scheme", ">depth", "layout", ">K", ">P", ">storage", ">rounds", ">bytes"]
    print_table(
        [*headers, ">in all", ">comm", ">compute", ">master", ">predicted", ""],
        (
            [
                *(c.plan.scheme, c.plan.depth, c.plan.layout, c.plan.threshold, c.plan.workers),
                *(format_bytes(c.plan.shard_bytes), c.rounds, format_bytes(c.bytes_per_worker)),
                format_bytes(c.master_bytes),
                *map(format_seconds, (c.communication_seconds, c.compute_seconds)),
                *map(format_seconds, (c.master_seconds, c.seconds)),
                "chosen" if c is candidates[0] else "" if c.fits else "ruled out",
            ]
            for c in shown
        ),
    )
    if len(shown) < len(candidates):
        say(f"... and {len(candidates) - len(shown)} more (--all)")
    print()
    say("Storage and bytes are per worker; the bytes in all pass through the master's link.")
    say("A plan is ruled out by memory, workers or stragglers.")
    say(f"Why: {comparison.reason}.")
    if stages := comparison.preprocess:
        total = format_seconds(sum(stage.seconds for stage in stages))
        each = ", ".join(f"{stage.name} {format_seconds(stage.seconds)}" for stage in stages)
        say(f"Preprocess is predicted to take {total}: {each}.")
        say("That is for the memory and the disk of the --master, or else of this machine.")
