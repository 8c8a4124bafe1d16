"""The problems that commands read from their arguments."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import polylin
from polylin.cli.options import Reading, flags
from polylin_common.errors import InvalidInput

MATRIX_HELP = "A matrix file, or a generated gallery:poisson:SIDE, :dense:N or :kernel:N."
Method = Annotated[
    str,
    typer.Option(
        help="auto, direct, inverse, low-rank, multigrid, jacobi, gauss-seidel or gradient; "
        "for PageRank, sweeps or power."
    ),
]
_fit, _graph = flags("Least squares"), flags("PageRank")


def read_matrix(argument: str, reading: Reading) -> Any:
    if not argument.startswith("gallery:"):
        return polylin.files.read_matrix(argument, **reading.options())
    kind, _, size = argument.removeprefix("gallery:").partition(":")
    if (
        kind not in ("poisson", "dense", "kernel")
        or not size.isdecimal()
        or not 0 < int(size) < 1 << 20
    ):
        raise InvalidInput(
            f"{argument!r} is not gallery:poisson:SIDE or gallery:dense:N or :kernel:N"
        )
    return getattr(polylin.gallery, kind)(int(size))


@dataclass(frozen=True)
class Fit:
    target: Annotated[str | None, _fit("The column to fit, by name or number from 1.")] = None
    ignore: Annotated[list[str] | None, _fit("A column to leave out; may be repeated.")] = None
    intercept: Annotated[bool, _fit("Add a constant term.", "--intercept")] = False
    ridge: Annotated[float, _fit("Add this times |x|^2 to the squared error.", min=0)] = 0.0

    def read(
        self, path: str, reading: Reading, method: str
    ) -> tuple["polylin.LeastSquares", list[str], Any]:
        """The problem, the names of its coefficients, and the target column if there is one."""
        table = polylin.files.read_table(path, ignore=self.ignore or (), **reading.options())
        table, y = (table, None) if self.target is None else table.split(self.target)
        names = ["intercept"] * self.intercept + list(table.names)
        return polylin.LeastSquares(table.values, self.ridge, self.intercept, method), names, y


@dataclass(frozen=True)
class Links:
    undirected: Annotated[bool, _graph("Each edge goes both ways.", "--undirected")] = False
    weight: Annotated[str | None, _graph("The column of weights, by name or number from 1.")] = None
    adjacency_list: Annotated[
        bool, _graph("Each line is a node and all its targets.", "--adjacency-list")
    ] = False
    damping: Annotated[float, _graph("The chance of following an edge.")] = 0.85

    def read(
        self, path: str, reading: Reading, method: str
    ) -> tuple["polylin.PageRank", "polylin.files.Graph"]:
        graph = polylin.files.read_edges(
            path,
            weight=self.weight,
            undirected=self.undirected,
            adjacency_list=self.adjacency_list,
            **reading.options(),
        )
        return polylin.PageRank(graph.adjacency, self.damping, method), graph
