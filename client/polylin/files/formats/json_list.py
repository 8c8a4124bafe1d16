"""JSON: a list of numbers or of rows, as `write_array` writes it."""

import json
import re
from typing import Any

import numpy as np

from polylin.files.arrays import Matrix, as_matrix
from polylin.files.names import quoted
from polylin.files.source import Source, parsing

NAME = "JSON"
FIRST_INDEX = 0

_LIST = re.compile(
    r"\s*\[\s*(?:\[\s*)?(?:-?\d[-+.\deE]*\s*(?:,|\]\s*(?:[,\]]|\Z))|\{|null|NaN|-?Inf|\")"
)
_OBJECT = re.compile(r'\s*\{\s*"[^"]*"\s*:')
# A header or a title may open with a bracket too, as in `[1] [2]`, and then more text follows.
_CLOSED_EARLY = re.compile(r"\s*\[[^][\n]*\]\s*\S")


def recognises(source: Source) -> bool:
    is_list = _LIST.match(source.text) and not _CLOSED_EARLY.match(source.text)
    return bool(is_list or _OBJECT.match(source.text))


def read(source: Source) -> Matrix:
    with parsing(source, NAME):
        document = json.loads(source.text)
        if not isinstance(document, list):
            raise source.error("is a JSON object; expected a list of numbers, or a list of rows")
        rows = [row if isinstance(row, list) else [row] for row in document]
        for k, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise source.error(f"row {k} has {len(row)} values instead of {len(rows[0])}")
        values = np.array([[_number(source, v, k) for v in row] for k, row in enumerate(rows, 1)])
        if not np.isfinite(values).all():
            raise source.error(f"row {np.isfinite(values).all(axis=1).argmin() + 1} is not finite")
        return as_matrix(source, values)


read_vectors = read


def _number(source: Source, value: Any, row: int) -> float | complex:
    if isinstance(value, dict) and value.keys() == {"real", "imag"}:
        return complex(_number(source, value["real"], row), _number(source, value["imag"], row))
    if not isinstance(value, int | float):
        raise source.error(f"in row {row}, {quoted(json.dumps(value))} is not a number")
    return float(value)
