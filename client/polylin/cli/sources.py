"""The problems that commands read from their arguments."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import polylin
from polylin.bars import bar
from polylin.cli.options import Reading, flags
from polylin.cli.terminal import note
from polylin_common.errors import InvalidInput, PolyLinError

MATRIX_HELP = (
    "A matrix file; FILE:NAME for one array of a .mat or .npz file; or a generated "
    "gallery:poisson:SIDE, :dense:N or :kernel:N."
)
Method = Annotated[
    str,
    typer.Option(
        help="auto, direct, inverse, low-rank, multigrid, schwarz, jacobi, gauss-seidel or "
        "gradient; "
        "for PageRank, sweeps or power."
    ),
]
NearNullSpace = Annotated[
    Path | None, typer.Option(help="Columns that the matrix nearly annuls, for multigrid.")
]
_fit, _graph = flags("Least squares"), flags("PageRank")
Tell = Callable[[str], None]


@contextlib.contextmanager
def telling() -> Iterator[Tell]:
    """Says how files were read: on a terminal at once, and otherwise at the end.

    So a failure is still one line for a script to read, and that line holds these.
    """
    held: list[str] = []
    try:
        yield note if sys.stderr.isatty() else held.append
    except PolyLinError as error:
        if held:
            error.args = (f"{error} [{'] ['.join(held)}]",)
            held.clear()
        raise
    finally:
        for line in held:
            note(line)


def read_file(
    reader: Callable[..., Any], path: Any, reading: Reading, tell: Tell, **more: Any
) -> Any:
    """Run a reader under a progress bar, and tell how it read once the bar is gone."""
    lines: list[str] = []
    with bar() as show:
        show(text := f"reading {path}")
        options = reading.options() | more
        found = reader(
            path, report=lines.append, progress=lambda share: show(text, share), **options
        )
    tell(*lines)
    return found


def read_matrix(argument: str, reading: Reading, tell: Tell = note) -> Any:
    """Return an array, a sparse matrix, or a `Table` if the file names its columns."""
    if not argument.startswith("gallery:"):
        from polylin.files.matrices import read_matrix_with_names

        matrix = read_file(read_matrix_with_names, argument, reading, tell)
        if _is_triplets(numbers_of(matrix)):
            raise InvalidInput(
                f"{argument} is not square, and looks like 'i j v' triplets; with indices from 1, "
                "it is Matrix Market below the lines '%%MatrixMarket matrix coordinate real "
                "general' and 'ROWS COLUMNS ENTRIES'"
            )
        return matrix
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


def read_linear(
    argument: str, reading: Reading, method: str, modes: Path | None, tell: Tell = note
) -> "polylin.Linear":
    matrix = read_matrix(argument, reading, tell)
    if modes is None:
        return polylin.Linear(matrix, method)
    read = polylin.files.read_vectors
    vectors = read_file(read, modes, reading, tell, length=matrix.shape[1], each="mode")
    return polylin.Linear(matrix, method, vectors)


def numbers_of(matrix: Any) -> Any:
    return getattr(matrix, "values", matrix)


def _is_triplets(matrix: Any) -> bool:
    if matrix.shape[1] != 3 or matrix.shape[0] == 3 or hasattr(matrix, "nnz"):
        return False
    indices = matrix[:, :2]
    return bool((indices == abs(indices).round()).all())


@dataclass(frozen=True)
class Fit:
    target: Annotated[str | None, _fit("The column to fit, by name or number from 1.")] = None
    ignore: Annotated[list[str] | None, _fit("A column to leave out; may be repeated.")] = None
    intercept: Annotated[bool, _fit("Add a constant term.", "--intercept")] = False
    ridge: Annotated[float, _fit("Add this times |x|^2 to the squared error.", min=0)] = 0.0
    weights: Annotated[
        str | None, _fit("The column that weights each row's squared error.", metavar="COLUMN")
    ] = None

    def read(
        self, path: str, reading: Reading, method: str, tell: Tell = note
    ) -> tuple["polylin.LeastSquares", list[str], Any]:
        """The problem, the names of its coefficients, and the target column if there is one."""
        table = read_file(polylin.files.read_table, path, reading, tell, ignore=self.ignore or ())
        table, y = (table, None) if self.target is None else table.split_as_in_file(self.target)
        weights = None
        if self.weights is not None:
            table, weights = table.split_as_in_file(self.weights, "column of weights")
        names = ["intercept"] * self.intercept + list(table.names)
        problem = polylin.LeastSquares(table.values, self.ridge, self.intercept, method, weights)
        return problem, names, y


@dataclass(frozen=True)
class Links:
    undirected: Annotated[bool, _graph("Each edge goes both ways.", "--undirected")] = False
    weight: Annotated[str | None, _graph("The column of weights, by name or number from 1.")] = None
    from_column: Annotated[
        str | None, _graph("The column where edges start, by name or number.", "--from")
    ] = None
    to_column: Annotated[str | None, _graph("The column where they end.", "--to")] = None
    adjacency_list: Annotated[
        bool, _graph("Each line is a node and all its targets.", "--adjacency-list")
    ] = False
    damping: Annotated[float, _graph("The chance of following an edge.")] = 0.85
    dangling: Annotated[
        list[str] | None,
        _graph(
            "From nodes with no outgoing edge, go to this one; may be repeated.", metavar="NODE"
        ),
    ] = None

    def read(
        self, path: str, reading: Reading, method: str, tell: Tell = note
    ) -> tuple["polylin.PageRank", "polylin.files.Graph"]:
        graph = read_file(
            polylin.files.read_edges,
            path,
            reading,
            tell,
            weight=self.weight,
            undirected=self.undirected,
            adjacency_list=self.adjacency_list,
            from_column=self.from_column,
            to_column=self.to_column,
        )
        dangling = {graph.index(name): 1 for name in self.dangling or ()} or None
        return polylin.PageRank(graph.adjacency, self.damping, method, dangling), graph
