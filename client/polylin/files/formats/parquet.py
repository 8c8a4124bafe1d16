"""Parquet, through pyarrow."""

import re
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from polylin.files.arrays import Array
from polylin.files.frame import Column, Frame, Nested, text_cell
from polylin.files.memory import memory_bytes
from polylin.files.names import quoted
from polylin.files.source import Source, extra, parsing

# Arrow's copy of a number, and those from which the matrix is put together.
_BYTES_PER_CELL = 32
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# Bytes with a control code, or with a space at either end, are a key and not a word.
_NOT_A_WORD = re.compile(r"[\0-\x1f\x7f-\x9f\udc80-\udcff]|^\s|\s$")


@dataclass(frozen=True)
class _ArrowColumn:
    """A column of a frame that stays in Arrow's compact form until some rows are asked for."""

    source: Source
    arrow: Any
    values: Any

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Array:
        with parsing(self.source, "Parquet"):
            return _cells(self.arrow, self.values[rows])


def recognises(source: Source) -> bool:
    return source.magic.startswith(b"PAR1\x15")


def load(source: Source) -> Frame:
    arrow, parquet = (extra(source, "Parquet", f"pyarrow{part}") for part in ("", ".parquet"))
    with parsing(source, "Parquet"), source.open() as file:
        reader = parquet.ParquetFile(file)
        if reader.metadata.num_rows * len(reader.schema) * _BYTES_PER_CELL > memory_bytes():
            raise MemoryError
        table, index = _with_index(arrow, reader.read(use_threads=False))
        lost = np.ones(table.num_rows, bool)
        for column in table.columns:
            lost &= np.asarray(column.is_null(nan_is_null=True))
    columns: list[Column] = [_ArrowColumn(source, arrow, column) for column in table.columns]
    if not (table.num_rows and columns):
        raise source.error("has a header but no data")
    # A blank row is skipped, but this one is a record whose values are lost.
    if lost.any():
        raise source.error(f"row {lost.argmax() + 1} has no values")
    header = [text_cell(name) or f"x{j}" for j, name in enumerate(table.column_names, 1)]
    source.account.facts.append("Parquet")
    for name, kind in zip(header, table.schema.types, strict=True):
        if arrow.types.is_duration(kind):
            source.account.facts.append(f"{quoted(name)} in {_UNITS[kind.unit]}")
    # A program wrote any numbers that are stored as text.
    source.decimal = source.decimal or "."
    return Frame(columns, header, [header[table.column_names.index(name)] for name in index])


def _with_index(arrow: Any, table: Any) -> tuple[Any, list[str]]:
    """Return the table with all of pandas' index in it, and the names of those columns."""
    index = []
    for level in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, str):
            index += [level] if level in table.column_names else []
        # Of an index that counts evenly, only the two ends are stored. With a name, it is data.
        elif level["name"] is not None and str(level["name"]) not in table.column_names:
            counted = range(level["start"], level["stop"], level["step"])
            if len(counted) == table.num_rows:
                values = arrow.array(np.arange(counted.start, counted.stop, counted.step))
                table = table.append_column(str(level["name"]), values)
                index.append(str(level["name"]))
    return table, index


def _cells(arrow: Any, column: Any) -> Array:
    """Return the cells of an Arrow column."""
    types, kind = arrow.types, column.type
    if types.is_dictionary(kind):
        return _cells(arrow, column.cast(kind.value_type))
    if types.is_duration(kind):
        return _cells(arrow, column.cast(arrow.int64()))
    if types.is_floating(kind):
        return column.cast(arrow.float64()).to_numpy()
    if (types.is_integer(kind) or types.is_boolean(kind)) and not column.null_count:
        return column.to_numpy()
    if types.is_nested(getattr(kind, "storage_type", kind)):
        return _objects([Nested(kind)]).repeat(len(column))
    if types.is_temporal(kind) or types.is_string_view(kind):
        column = column.cast(arrow.large_string())
    if column.type not in (arrow.string(), arrow.large_string()):
        return _objects([_cell(value) for value in column.to_pylist()])
    # Names repeat, so each becomes a Python string only once.
    coded = column.cast(arrow.large_string()).fill_null("").combine_chunks().dictionary_encode()
    return _objects([*map(text_cell, coded.dictionary.to_pylist())])[coded.indices.to_numpy()]


def _cell(value: Any) -> Any:
    if isinstance(value, bytes):
        text = value.decode(errors="surrogateescape")
        return f"0x{value.hex()}" if _NOT_A_WORD.search(text) else text_cell(text)
    if isinstance(value, Number):
        return value
    return "" if value is None else text_cell(str(value))


def _objects(cells: list[Any]) -> Array:
    return np.fromiter(cells, object, len(cells))
