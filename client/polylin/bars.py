"""A progress bar on standard error, in a terminal or a notebook."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from polylin.text import printable
from polylin_common.records import Progress

WIDTH = 24
# Where the bar cannot be redrawn, a stage that goes on gets a new line this often.
LINE_SECONDS = 5.0


class Show(Protocol):
    def __call__(self, text: str, share: float | None = None) -> None:
        """`share` is the part that is done, if that is known."""


@contextlib.contextmanager
def bar(always: bool = False) -> Iterator[Show]:
    """One line, which is erased at the end. Unless `always`, it is drawn only on a terminal.

    A file or a pipe cannot be redrawn, so it gets a plain line now and then.
    """
    if not (always or sys.stderr.isatty()):
        yield lambda text, share=None: None
        return
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield _plain_lines()
        return
    from rich import progress as drawn
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn

    # A notebook redraws a line as a terminal does, and needs no widgets for that.
    console = Console(stderr=True, force_terminal=True, force_jupyter=False)
    columns = (
        BarColumn(WIDTH),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with drawn.Progress(
        *columns, console=console, transient=True, redirect_stdout=False
    ) as progress:
        task = progress.add_task("", total=None)

        def show(text: str, share: float | None = None) -> None:
            # Rich takes None to mean no change, and stops the clock of a task that is complete.
            progress.tasks[0].total = None if share is None else 1.0
            first, done = not progress.tasks[0].description, min(share or 0, 0.999)
            progress.update(task, description=printable(text), completed=done, refresh=first)

        yield show


def _plain_lines() -> Show:
    start = time.monotonic()
    stage, due_at = "", start

    def show(text: str, share: float | None = None) -> None:
        nonlocal stage, due_at
        now, first_word = time.monotonic(), text.partition(" ")[0]
        if first_word != stage or now >= due_at:
            stage, due_at = first_word, now + LINE_SECONDS
            done = "━" * max(1, round(WIDTH * min(share or 0, 1)))
            print(f"{done:·<{WIDTH}} {now - start:3.0f} s {printable(text)}", file=sys.stderr)

    return show


def showing(show: Show, rtol: float, steps: int | None) -> Callable[[Progress], None]:
    """For a solve. Its bar counts steps if there are to be so many, and otherwise digits."""

    def tell(progress: Progress) -> None:
        if progress.waiting:
            return show(f"waiting: {progress.waiting}")
        text, residual = f"round {progress.rounds}, step {progress.iterations}", progress.residual
        if residual is None or not 0 < residual < math.inf:
            return show(text, progress.iterations / steps if steps else None)
        digits = math.log(residual) / math.log(rtol) if 0 < rtol < 1 else 0
        return show(f"{text}, residual {residual:.1e}", max(digits, 0))

    show("solving")
    return tell
