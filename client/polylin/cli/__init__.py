"""The `polylin` command. Modules here import NumPy and gRPC only inside their commands."""

import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from polylin.cli import demo, manage, plan, services, solving
from polylin.cli.options import grouped
from polylin.cli.terminal import note
from polylin_common.errors import PolyLinError


def _without_types(parameters: list[Any]) -> list[Any]:
    """A switch takes no value, so `--help` should show no type for it."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


app = typer.Typer(
    cls=_Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 solved, 1 not converged, 2 bad usage or input, 3 cluster unavailable.",
)

for _panel, _commands in {
    "Solving": (solving.solve, solving.lstsq, solving.pagerank, demo.demo),
    "Systems on a master": (
        manage.preprocess,
        manage.status,
        manage.replan,
        manage.drop,
        plan.plan,
    ),
    "Services": (services.master, services.worker, services.health),
}.items():
    for _command in _commands:
        app.command(cls=_Command, rich_help_panel=_panel)(grouped(_command))


def _show_version(asked: bool) -> None:
    if asked:
        import polylin

        print(f"polylin {polylin.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve large linear problems on workers that may be slow, far away or gone."""


def main() -> None:
    # gRPC's core would log to stderr what we already report. It reads this when it is imported.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the answer.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="polylin")
    except PolyLinError as error:
        note(f"error: {error}")
        sys.exit(error.exit_code)
    except MemoryError:
        note("error: this machine has too little memory for that input")
        sys.exit(2)
