"""Numbers in named columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from polylin.files.arrays import Array, Matrix
from polylin.files.names import find_column, quoted
from polylin.text import printable
from polylin_common.errors import FileError


@dataclass(frozen=True, eq=False)
class Table:
    """A column is picked by its name or, failing that, by its number in this table, from 1."""

    names: tuple[str, ...]
    values: Matrix
    file: str = field(default="table", repr=False)
    # The names of the file's columns that are not here, by their position in the file.
    left_out: Mapping[int, str] = field(default_factory=dict, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def split(self, target: str) -> tuple["Table", Array]:
        """The other columns, and the target as a dense vector."""
        return self._split_at(find_column(self.names, target, self.file))

    def split_as_in_file(self, target: str, role: str = "target") -> tuple["Table", Array]:
        """As `split`, but a number also counts the file's columns that were left out."""
        if target in self.names:
            return self.split(target)
        positions = self._positions()
        names = dict(zip(positions, self.names, strict=True)) | dict(self.left_out)
        j = find_column([names[j] for j in sorted(names)], target, self.file)
        if j in self.left_out:
            taken = "ignored" if role == "target" else "ignored, or is the target"
            raise FileError(printable(f"{self.file}: the {role} {quoted(names[j])} is {taken}"))
        return self._split_at(positions.index(j))

    def without(self, columns: Sequence[str]) -> "Table":
        return self._only(other_columns(self.names, columns, self.file)) if columns else self

    def _split_at(self, j: int) -> tuple["Table", Array]:
        column = self.values[:, [j]]
        dense = column if isinstance(column, np.ndarray) else column.toarray()
        return self._only(_all_but({j}, len(self.names), self.file)), np.asarray(dense).ravel()

    def _only(self, kept: list[int]) -> "Table":
        positions = self._positions()
        dropped = {positions[j]: self.names[j] for j in sorted({*range(len(positions))} - {*kept})}
        names = tuple(self.names[j] for j in kept)
        return Table(names, self.values[:, kept], self.file, {**self.left_out, **dropped})

    def _positions(self) -> list[int]:
        return [j for j in range(len(self.names) + len(self.left_out)) if j not in self.left_out]


def other_columns(names: Sequence[str], unwanted: Sequence[str], file: str) -> list[int]:
    return _all_but({find_column(names, column, file) for column in unwanted}, len(names), file)


def _all_but(dropped: set[int], count: int, file: str) -> list[int]:
    if len(dropped) == count:
        raise FileError(printable(f"{file}: no other column is left"))
    return [j for j in range(count) if j not in dropped]
