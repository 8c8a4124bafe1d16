"""Parquet, through pyarrow. Its columns become text rows, for the readers of tables and edges."""

import io
from typing import Any

import numpy as np

from polylin.files.memory import memory_bytes
from polylin.files.source import Source, extra, parsing

# As text, a cell takes about this much.
_BYTES_PER_CELL = 64


def recognises(source: Source) -> bool:
    return source.magic.startswith(b"PAR1\x15")


def convert(source: Source) -> None:
    arrow, parquet, csv = (
        extra(source, "Parquet", f"pyarrow{part}") for part in ("", ".parquet", ".csv")
    )
    with parsing(source, "Parquet"), source.open() as file:
        reader = parquet.ParquetFile(file)
        if reader.metadata.num_rows * len(reader.schema) * _BYTES_PER_CELL > memory_bytes():
            raise MemoryError
        table = reader.read(use_threads=False)
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        labels = [name for name in table.column_names if name in index]
        names = [name.strip() or f"x{j}" for j, name in enumerate(table.column_names, 1)]
        columns = [_writable(arrow, column) for column in table.columns]
        # As text this would be a blank row, which is skipped.
        empty = np.logical_and.reduce([np.asarray(column.is_null()) for column in columns])
        if empty.any():
            raise source.error(f"row {empty.argmax() + 1} has no values")
        text = io.BytesIO()
        csv.write_csv(arrow.table(columns, names=names), text)
        source.text = text.getvalue().decode().replace("\0", "")
    source.account.facts.append("Parquet")
    source.labels = [name.strip() for name in labels]
    source.delimiter, source.decimal, source.header, source.typed = ",", ".", True, True


def _writable(arrow: Any, column: Any) -> Any:
    if arrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if arrow.types.is_floating(column.type):
        # The shortest spelling of a float32 is another number as a float64.
        return column.cast(arrow.float64())
    if arrow.types.is_nested(column.type) or "binary" in str(column.type):
        return arrow.repeat(str(column.type), len(column))
    return column
