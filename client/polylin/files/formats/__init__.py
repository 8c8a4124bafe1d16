"""The file formats. Each is told by its contents, so a wrong or missing ending does no harm."""

from typing import Protocol

from polylin.files.arrays import Matrix
from polylin.files.formats import (
    harwell_boeing,
    json_list,
    matlab,
    matrix_market,
    npy,
    npz,
    parquet,
    xlsx,
)
from polylin.files.source import Source
from polylin.files.variables import refuse_a_name


class Format(Protocol):
    NAME: str
    FIRST_INDEX: int  # how the format's users number rows, and so the nodes of a graph

    def recognises(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Matrix: ...

    def read_vectors(self, source: Source) -> Matrix: ...


_BINARY: tuple[Format, ...] = (npy, npz, matlab)
_TEXT: tuple[Format, ...] = (matrix_market, harwell_boeing, json_list)


def find_format(source: Source) -> Format | None:
    """None stands for plain rows, which may be a table or an edge list."""
    # Binary formats come first, because asking a text format decodes the file.
    found = next((format for format in _BINARY if format.recognises(source)), None)
    container = None if found else next((x for x in (parquet, xlsx) if x.recognises(source)), None)
    if found not in (npz, matlab) and container is not xlsx:
        refuse_a_name(source)
    if container:
        source.use_cells_as_rows(container.load(source))
        return None
    found = found or next((format for format in _TEXT if format.recognises(source)), None)
    if found:
        source.account.facts.append(found.NAME)
    return found
