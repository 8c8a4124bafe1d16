"""Short tables, as text and for notebooks."""

import html
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple


class Table(NamedTuple):
    # One that starts with ">" is aligned right. A table of names and values has none.
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]

    def _cells(self) -> list[list[str]]:
        headers = [[header.lstrip(">") for header in self.headers]] if self.headers else []
        # Names come from files and masters, and must not steer a terminal.
        texts = [*headers, *([str(cell) for cell in row] for row in self.rows)]
        return [[text if text.isprintable() else repr(text)[1:-1] for text in row] for row in texts]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = [header.startswith(">") for header in self.headers] or [False] * len(widths)
        pads = [str.rjust if right else str.ljust for right in sides]
        lines = (zip(pads, row, widths, strict=True) for row in cells)
        return "\n".join("  ".join(pad(c, w) for pad, c, w in line).rstrip() for line in lines)

    def html(self) -> str:
        def row(index: int, cells: list[str]) -> str:
            tag = "th" if self.headers and not index else "td"
            return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

        rows = "".join(f"<tr>{row(*each)}</tr>" for each in enumerate(self._cells()))
        return f"<table>{rows}</table>"


class Displayed(ABC):
    """Prints as its tables, and IPython and Jupyter show those too. `repr` is left alone."""

    @abstractmethod
    def _tables(self) -> Sequence[Table]: ...

    def __str__(self) -> str:
        return "\n\n".join(table.text() for table in self._tables() if table.rows)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables() if table.rows)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
