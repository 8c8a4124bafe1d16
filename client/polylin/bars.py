"""A progress bar on standard error, in a terminal or a notebook."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Protocol

from polylin.text import printable


class Show(Protocol):
    def __call__(self, text: str, share: float | None = None) -> None:
        """`share` is the part that is done, if that is known."""


@contextlib.contextmanager
def bar(always: bool = False) -> Iterator[Show]:
    """One line, which is erased at the end. Unless `always`, it is drawn only on a terminal."""
    if not (always or sys.stderr.isatty()):
        yield lambda text, share=None: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    # A notebook redraws a line as a terminal does, and needs no widgets for that.
    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    columns = (BarColumn(24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("", total=None)

        def show(text: str, share: float | None = None) -> None:
            # Rich takes None to mean no change, and stops the clock of a task that is complete.
            progress.tasks[0].total = None if share is None else 1.0
            progress.update(task, description=printable(text), completed=min(share or 0, 0.999))

        yield show
