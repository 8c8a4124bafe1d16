"""Write answers in the format that the path's ending names, in full precision, all or nothing."""

import csv
import io
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from polylin.files.arrays import Array
from polylin.files.names import spreadsheet_text
from polylin.files.source import StrPath
from polylin.text import printable
from polylin_common.errors import FileError


@dataclass(frozen=True)
class _Answer:
    values: Array  # (N,) or (N, k)
    names: Sequence[object] | None
    headings: tuple[str, str]
    highest_first: bool = False

    @property
    def columns(self) -> Array:
        return self.values[:, None] if self.values.ndim == 1 else self.values

    def named_rows(self) -> Iterator[tuple[str, int]]:
        assert self.names is not None
        rows: Sequence[int] = range(len(self.names))
        if self.highest_first:
            rows = np.argsort(-self.columns[:, 0], kind="stable").tolist()
        return ((str(self.names[row]), row) for row in rows)


def check_output(path: StrPath) -> None:
    """Refuse a path that cannot be written, before any work is spent on its contents."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise _error(path, f"the ending picks the format, and must be one of {', '.join(_WRITERS)}")
    with _reporting(path):
        target = _target(path)
        if not target.parent.is_dir():
            raise _error(path, f"the folder {Path(path).parent} does not exist")
        if target.exists() and not target.is_file():
            raise _error(path, "is a folder or a device, not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise _error(path, "is read-only")
        # Permission bits do not tell of a read-only mount, so try it.
        probe = _beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()


def write_array(path: StrPath, x: ArrayLike, names: Sequence[str] | None = None) -> None:
    """Write a vector or columns of vectors. Tables and JSON give each row its name, if any."""
    _write(path, _Answer(np.asarray(x), names, ("name", "coefficient")))


def write_ranks(path: StrPath, nodes: Sequence[object], ranks: ArrayLike) -> None:
    """Write tables and JSON with the highest rank first, and .npy and .mtx in node order."""
    _write(path, _Answer(np.asarray(ranks), nodes, ("node", "rank"), highest_first=True))


def _write(path: StrPath, answer: _Answer) -> None:
    check_output(path)
    if answer.values.ndim not in (1, 2):
        raise _error(path, f"cannot hold an array of {answer.values.ndim} dimensions")
    if answer.names is not None and len(answer.names) != len(answer.values):
        raise _error(path, f"got {len(answer.names)} names for {len(answer.values)} rows")
    with _reporting(path), _replacing(_target(path)) as file:
        _WRITERS[Path(path).suffix.lower()](file, answer)


def _write_npy(file: BinaryIO, answer: _Answer) -> None:
    np.save(file, answer.values, allow_pickle=False)


def _write_matrix_market(file: BinaryIO, answer: _Answer) -> None:
    is_complex = np.iscomplexobj(answer.values)
    rows, columns = answer.columns.shape
    field = "complex" if is_complex else "real"
    file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
    for column in answer.columns.T:
        lines = (f"{v.real!r} {v.imag!r}\n" if is_complex else f"{v!r}\n" for v in column.tolist())
        file.write("".join(lines).encode())


def _write_table(delimiter: str, file: BinaryIO, answer: _Answer) -> None:
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    columns = answer.columns
    if answer.names is None:
        writer.writerows(_spelled(row) for row in columns)
    else:
        label, value = answer.headings
        count = columns.shape[1]
        writer.writerow([label, *(f"{value}{j + 1 if count > 1 else ''}" for j in range(count))])
        writer.writerows(
            [spreadsheet_text(name), *_spelled(columns[row])] for name, row in answer.named_rows()
        )
    text.detach()


def _spelled(row: Array) -> list[str]:
    # repr gives the fewest digits that read back as the same number.
    return [repr(value).strip("()") for value in row.tolist()]


def _write_json(file: BinaryIO, answer: _Answer) -> None:
    document = _for_json(answer.values.tolist())
    if answer.names is not None:
        label, value = answer.headings
        document = [{label: name, value: document[row]} for name, row in answer.named_rows()]
    file.write(json.dumps(document).encode() + b"\n")


def _for_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    if isinstance(value, complex):
        return {"real": _for_json(value.real), "imag": _for_json(value.imag)}
    return value if math.isfinite(value) else None


_WRITERS: dict[str, Callable[[BinaryIO, _Answer], None]] = {
    ".npy": _write_npy,
    ".mtx": _write_matrix_market,
    ".csv": partial(_write_table, ","),
    ".tsv": partial(_write_table, "\t"),
    ".txt": partial(_write_table, " "),
    ".json": _write_json,
}


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the target's place, and its permissions, only once it is complete."""
    draft = _beside(target)
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode & 0o777)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _reporting(path: StrPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _error(path, f"cannot be written: {error.strerror or error}") from None


def _target(path: StrPath) -> Path:
    """Follow a symbolic link, so that it is written through and not replaced."""
    return Path(os.path.realpath(path))


def _beside(target: Path) -> Path:
    return target.with_name(f".polylin-{secrets.token_hex(8)}.tmp")


def _error(path: StrPath, cause: str) -> FileError:
    return FileError(printable(f"{os.fspath(path)}: {cause}"))
