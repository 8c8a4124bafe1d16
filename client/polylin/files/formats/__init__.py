"""The file formats. Each is told by its contents, so a wrong or missing ending does no harm."""

from typing import Protocol

from polylin.files.arrays import Matrix
from polylin.files.formats import harwell_boeing, matlab, matrix_market, npy, npz
from polylin.files.source import Source


class Format(Protocol):
    FIRST_INDEX: int  # how the format's users number rows, and so the nodes of a graph

    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Matrix: ...

    def read_vectors(self, source: Source) -> Matrix: ...


# Binary formats come first, because asking a text format decodes the file.
FORMATS: tuple[Format, ...] = (npy, npz, matlab, matrix_market, harwell_boeing)


def find_format(source: Source) -> Format | None:
    """None stands for plain rows, which may be a table or an edge list."""
    return next((format for format in FORMATS if format.recognises(source)), None)
