"""Read matrices, tables and graphs from the files that people have, and write the answers.

A file is read exactly or refused: every failure is a `FileError` of one line that gives the
file, the line where there is one, and the cause. docs/files.md states the rules.
"""

from polylin.files.graph import Graph, read_edges
from polylin.files.matrices import read_matrix, read_table, read_vectors
from polylin.files.output import check_output, write_array, write_ranks
from polylin.files.table import Table
from polylin.text import printable

__all__ = [
    "Graph",
    "Table",
    "check_output",
    "printable",
    "read_edges",
    "read_matrix",
    "read_table",
    "read_vectors",
    "write_array",
    "write_ranks",
]
