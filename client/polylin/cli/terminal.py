"""What the commands print. Names from files and masters are shown as text, never as markup."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Iterable
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from polylin.text import inert, printable
from polylin_common import display


def say(text: str) -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def print_json(value: Any) -> None:
    print(json.dumps(_strict(value), allow_nan=False))


def _strict(value: Any) -> Any:
    """JSON has no NaN, infinity or complex numbers: they become null and [real, imaginary]."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, complex):
        return _strict([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_fitted(table: display.Table) -> None:
    """Print a table whose last column is text. If the terminal is too narrow, that goes below."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf
    if max(map(len, table.text().splitlines())) <= width:
        return print_table(*table)
    heading, *lines = (
        display.Table(table.headers[:-1], [r[:-1] for r in table.rows]).text().split("\n")
    )
    print(heading)
    for line, row in zip(lines, table.rows, strict=True):
        print(line)
        for rest in textwrap.wrap(inert(str(row[-1])), int(width) - 4):
            print(f"    {rest}")


def print_table(headers: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """A header that starts with ">" is aligned right."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for header in headers:
        right = header.startswith(">")
        table.add_column(header.lstrip(">"), justify="right" if right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(inert(str(cell))) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 400)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
