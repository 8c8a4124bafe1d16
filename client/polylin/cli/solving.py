"""`polylin solve`, `lstsq` and `pagerank`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import polylin
from polylin.cli.options import Planning, Reading, Reporting, Stopping, Where
from polylin.cli.run import Run
from polylin.cli.sources import (
    MATRIX_HELP,
    Fit,
    Links,
    Method,
    NearNullSpace,
    numbers_of,
    read_file,
    read_linear,
    telling,
)
from polylin.cli.terminal import note, print_json, print_table, say
from polylin_common.errors import InvalidInput

Rhs = Annotated[Path | None, typer.Option(help="The right-hand side y, one column for each.")]
# Of a long answer, the terminal shows only this many entries.
SHOWN = 6
SHOWN_COEFFICIENTS = 50


def solve(
    where: Where,
    planning: Planning,
    stopping: Stopping,
    reporting: Reporting,
    reading: Reading,
    matrix: Annotated[str | None, typer.Argument(help=MATRIX_HELP)] = None,
    rhs: Rhs = None,
    method: Method = "auto",
    near_null_space: NearNullSpace = None,
    trans: Annotated[str, typer.Option(help="T or H solves with the (conjugate) transpose.")] = "N",
) -> None:
    """Solve M x = y. Without --rhs, y is M times a vector of ones."""
    import numpy as np

    run = Run(where, planning, stopping, reporting, trans)
    if trans != "N" and (rhs is None or reporting.error_bound is not None):
        raise InvalidInput("--trans needs --rhs, and has no --error-bound")
    if matrix is None and not (where.system and rhs):
        raise InvalidInput("give a matrix, or --system with --rhs")
    if where.system and (method != "auto" or near_null_space):
        raise InvalidInput("a stored system has its method; register it again to change that")
    with telling() as tell:
        problem = polylin.Linear(None)
        if matrix is not None:
            problem = read_linear(matrix, reading, method, near_null_space, tell)
        values, remark, ones = numbers_of(problem.M), "", False
        if values is not None and rhs is None:
            y, ones = _made_up_rhs(values)
            remark = "no --rhs, so y = M 1, and the exact answer is all ones"
            if not ones:
                remark = (
                    "no --rhs, and M 1 is zero, so y = M (1, 2, 3, ...); x is one of many answers"
                )
        else:
            read_vectors = polylin.files.read_vectors
            length = None if values is None else values.shape[trans != "N"]
            y = read_file(read_vectors, rhs, reading, tell, length=length, matrix_file=matrix)
        result, facts = run.solve(problem, y, polylin.files.write_array, remark)
    if ones:
        facts["error"] = float(np.abs(result.x - 1).max())
    if reporting.as_json:
        print_json(facts if reporting.output else facts | {"x": result.x.tolist()})
        return
    if ones:
        say(f"error     {facts['error']:.3g} at most, against all ones")
    if not reporting.output:
        columns = result.x.reshape(len(result.x), -1).T
        shown = columns[:SHOWN, :SHOWN]
        for k, first in enumerate(shown, 1):
            label = f"x {k} of {len(columns)}" if len(columns) > 1 else "x"
            more = " ... (-o FILE writes it all)" if result.x.size > shown.size else ""
            say(f"{label:9} {' '.join(f'{value:.8g}' for value in first)}{more}")


def lstsq(
    table: Annotated[str, typer.Argument(help="A table or matrix with one row per observation.")],
    fit: Fit,
    where: Where,
    planning: Planning,
    stopping: Stopping,
    reporting: Reporting,
    reading: Reading,
    rhs: Rhs = None,
    method: Annotated[
        str, typer.Option(help="auto, inverse, normal, direct or gradient.")
    ] = "auto",
) -> None:
    """Fit a linear model by least squares, to --target or to --rhs."""
    run = Run(where, planning, stopping, reporting)
    if (rhs is None) == (fit.target is None):
        raise InvalidInput("give either --target COLUMN or --rhs FILE")
    if where.system and fit.weights:
        note(
            "note: --weights only leaves that column out here; a stored system has its own weights"
        )
    with telling() as tell:
        problem, names, y = fit.read(table, reading, method, tell)
        if rhs is not None:
            read_vectors, length = polylin.files.read_vectors, problem.M.shape[0]
            y = read_file(read_vectors, rhs, reading, tell, length=length, matrix_file=table)
        write = partial(polylin.files.write_array, names=names)
        result, facts = run.solve(problem, y, write, columns=names[fit.intercept :])
    if reporting.as_json:
        print_json(facts | {"names": names, "x": result.x.tolist()})
        return
    rows = result.x.reshape(len(names), -1)[:SHOWN_COEFFICIENTS]
    print()
    print_table(
        ["name", *[">coefficient"] * rows.shape[1]],
        (
            [name, *(f"{value:.10g}" for value in row)]
            for name, row in zip(names, rows, strict=False)
        ),
    )
    if len(names) > len(rows):
        say(f"... and {len(names) - len(rows)} more (-o FILE writes them all)")


def pagerank(
    edges: Annotated[str, typer.Argument(help="An edge list, or an adjacency matrix.")],
    links: Links,
    where: Where,
    planning: Planning,
    stopping: Stopping,
    reporting: Reporting,
    reading: Reading,
    personalize: Annotated[
        list[str] | None, typer.Option(help="Jump only to this node; may be repeated.")
    ] = None,
    top: Annotated[int, typer.Option(help="How many nodes to print.", min=0)] = 10,
    method: Annotated[str, typer.Option(help="auto, sweeps or power.")] = "auto",
) -> None:
    """Rank the nodes of a graph."""
    import numpy as np

    run = Run(where, planning, stopping, reporting)
    if where.system and links.dangling:
        raise InvalidInput(
            "a stored system has its own --dangling; give that to `polylin preprocess`"
        )
    with telling() as tell:
        problem, graph = links.read(edges, reading, method, tell)
        y = np.full(len(graph.nodes), float(not personalize))
        y[[graph.index(name) for name in personalize or ()]] = 1
        result, facts = run.solve(
            problem, y, lambda path, x: polylin.files.write_ranks(path, graph.nodes, x)
        )
    best = [(str(graph.nodes[i]), result.x[i]) for i in np.argsort(-result.x, kind="stable")[:top]]
    if reporting.as_json:
        print_json(facts | {"top": [{"node": node, "rank": rank} for node, rank in best]})
    elif best:
        print()
        print_table(["node", ">rank"], ((node, f"{rank:.8f}") for node, rank in best))


def _made_up_rhs(matrix: Any) -> tuple[Any, bool]:
    """M times ones, and True; unless that is only rounding, and so would test nothing."""
    import numpy as np

    if isinstance(matrix, polylin.gallery.Kernel):
        return matrix @ np.ones(matrix.shape[1]), True
    dtype = complex if matrix.dtype.kind == "c" else float
    y = np.asarray(matrix.sum(axis=1, dtype=dtype)).ravel()
    # The first row is enough to tell, nearly always, without a copy of the whole matrix.
    if all(
        (np.abs(y[:rows]) <= 1e-15 * abs(matrix[:rows]).sum(axis=1)).all() for rows in (1, len(y))
    ):
        return matrix @ np.arange(1.0, matrix.shape[1] + 1), False
    return y, True
