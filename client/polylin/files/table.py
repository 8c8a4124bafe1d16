"""Numbers in named columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from polylin.files.arrays import Array, Matrix
from polylin.files.names import find_column
from polylin.text import printable
from polylin_common.errors import FileError


@dataclass(frozen=True, eq=False)
class Table:
    """A column is picked by its name or, failing that, by its number in this table, from 1."""

    names: tuple[str, ...]
    values: Matrix
    file: str = field(default="table", repr=False)

    def split(self, target: str) -> tuple["Table", Array]:
        """The other columns, and the target as a dense vector."""
        column = self.values[:, [find_column(self.names, target, self.file)]]
        dense = column if isinstance(column, np.ndarray) else column.toarray()
        return self.without([target]), np.asarray(dense).ravel()

    def without(self, columns: Sequence[str]) -> "Table":
        if not columns:
            return self
        kept = other_columns(self.names, columns, self.file)
        return Table(tuple(self.names[j] for j in kept), self.values[:, kept], self.file)


def other_columns(names: Sequence[str], unwanted: Sequence[str], file: str) -> list[int]:
    dropped = {find_column(names, column, file) for column in unwanted}
    if len(dropped) == len(names):
        raise FileError(printable(f"{file}: no other column is left"))
    return [j for j in range(len(names)) if j not in dropped]
