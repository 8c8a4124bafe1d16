"""The one place that opens an input file, unpacks it and decodes it."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import os
import re
import sys
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, TypedDict

from polylin.files.account import Account
from polylin.files.foreign import foreign_bytes, foreign_text
from polylin.files.frame import Frame
from polylin.files.memory import memory_bytes
from polylin.files.names import quoted
from polylin.text import printable
from polylin_common.errors import FileError

StrPath = str | os.PathLike[str]

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
# Names for the delimiters that are awkward to type.
DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class Options(TypedDict, total=False):
    """What every reader takes."""

    decimal: str | None
    encoding: str | None
    header: bool | None
    delimiter: str | None
    sheet: str | None
    report: Callable[[str], None]  # gets the line that says how the file was read
    progress: Callable[[float], None]  # gets the share that has been read


@dataclass
class Source:
    """An input file, what the user has said about how to read it, and what was found."""

    path: Path
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    sheet: str | None = None
    report: Callable[[str], None] = lambda line: None
    progress: Callable[[float], None] = lambda share: None
    account: Account = field(default_factory=Account, init=False)
    part: str = field(default="", init=False)  # where in the file the text is from, as a sheet
    advice: str = field(default="", init=False)  # ends every error
    frame: Frame | None = field(default=None, init=False)  # the cells, if they are not text
    wanted_name: str | None = field(default=None, init=False)  # the NAME of FILE:NAME
    variable_read: str | None = field(default=None, init=False)  # if the file has named arrays
    # When a right-hand side is read from the matrix's own file: how that file was named.
    matrix_file: StrPath | None = field(default=None, init=False)
    # A pattern for the lines that are data, though they begin as comments do.
    not_comment: str = field(default="(?!)", init=False)
    comments: dict[int, str] = field(default_factory=dict, init=False)  # by line, as they are met
    header_comment: int = field(default=0, init=False)  # the line of one that names the columns
    empty_rows: set[int] = field(default_factory=set, init=False)  # lines with cells but no value

    @property
    def is_standard_input(self) -> bool:
        return str(self.path) == "-"

    @property
    def name(self) -> str:
        return "standard input" if self.is_standard_input else str(self.path)

    def use_cells_as_rows(self, frame: Frame) -> None:
        """From now on there is no text, and the rules for a file with commas apply to the frame."""
        self.frame, self.text, self.delimiter = frame, "", ","

    @property
    def own_header(self) -> list[str]:
        """The names of the columns, if the format keeps them apart from the rows."""
        return self.frame.header if self.frame else []

    @property
    def index_columns(self) -> list[str]:
        """The names of the columns that hold pandas' index."""
        return self.frame.index if self.frame else []

    def error(self, cause: str, line: int | None = None) -> FileError:
        where = ", ".join(
            filter(None, [self.name, self.part, "" if line is None else f"line {line}"])
        )
        return FileError(printable(f"{where}: {cause}{self.advice}"))

    def nothing(self, cause: str, line: int | None = None) -> FileError:
        """The error for a file with no data, which may have been taken for comments."""
        if self.comments:
            cause += "; lines that begin with # or % are comments, unless that cell is quoted"
        return self.error(cause, line)

    def tell(self, size: str) -> None:
        self.report(printable(f"read {self.name}: {self.account.line(size)}"))

    @cached_property
    def mappable(self) -> bool:
        """Whether the contents lie on disk as they are: not compressed, and not in a pipe."""
        if self.is_standard_input or not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            return _unpacker(file.read(16)) is None

    @cached_property
    def magic(self) -> bytes:
        """The first bytes of the contents."""
        with self.open() as file:
            return file.read(512)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.mappable else io.BytesIO(self._unpacked)

    @cached_property
    def text(self) -> str:
        """The contents, with every line ending as a newline.

        Bytes that are not UTF-8 survive as surrogates. They are harmless in a comment or a title,
        and `require_decoded` refuses them in a name.
        """
        if cause := foreign_bytes(self.magic):
            raise self.error(cause)
        with self.open() as file:
            text = self._decode(file.read())
        if "\0" in text:
            raise self.error("is neither text nor a .npy, .npz, .mat, .xlsx or Parquet file")
        if "\r" in text:
            text = re.sub("\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
            text = text.replace("\r", "\n")
        # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
        text = text.replace("\ufeff", "").removesuffix("\x1a")
        if cause := foreign_text(text):
            raise self.error(cause)
        # An accent may be part of its letter or follow it; the name is the same.
        return unicodedata.normalize("NFC", text)

    def require_decoded(self, name: str) -> None:
        if _UNDECODED.search(name):
            shown = quoted(_UNDECODED.sub("?", name))
            raise self.error(
                f"{shown} is not UTF-8; name the encoding, as in --encoding cp1252",
                self.line_of(name),
            )

    @property
    def last_line(self) -> int:
        if self.frame:
            return self.frame.first_line + len(self.frame.columns[0]) - 1
        return self.text.rstrip().count("\n") + 1

    def line(self, number: int) -> str:
        """Return a line as it is written, with its quotes and spaces. A frame has none."""
        start = self.offset_of_line(number)
        end = self.text.find("\n", start)
        return self.text[start:end] if end >= 0 else self.text[start:]

    def offset_of_line(self, number: int) -> int:
        offset = 0
        for _ in range(number - 1):
            offset = self.text.find("\n", offset) + 1 or len(self.text)
        return offset

    def line_of(self, name: str) -> int | None:
        """Return the first line that has this name."""
        return self.frame.line_of(name) if self.frame else self.line_at(self.text.find(name))

    def line_at(self, offset: int) -> int | None:
        return self.text.count("\n", 0, offset) + 1 if offset >= 0 else None

    def _decode(self, raw: bytes) -> str:
        marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
        encoding = next(marked, None) or self.encoding or _unmarked_utf16(self.magic) or "utf-8"
        try:
            return raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
        except LookupError:
            raise self.error(f"{quoted(encoding)} is not a known text encoding") from None
        except UnicodeDecodeError as error:
            line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
            raise self.error(f"is not valid {encoding}; check --encoding", line) from None

    @cached_property
    def _unpacked(self) -> bytes:
        raw = sys.stdin.buffer.read() if self.is_standard_input else self.path.read_bytes()
        unpack = _unpacker(raw)
        if unpack is None:
            return raw
        # The bytes, their text and the numbers in it must all fit at once.
        contents, packed, room = io.BytesIO(), io.BytesIO(raw), memory_bytes() // 4
        try:
            with unpack(packed) as file:
                while chunk := file.read(1 << 24):
                    contents.write(chunk)
                    self.progress(packed.tell() / len(raw))
                    if contents.tell() > room:
                        raise self.error("unpacks to more than the memory can take")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise self.error(f"the compressed data is damaged or cut short ({error})") from None
        return contents.getvalue()


def split_name(path: StrPath) -> tuple[Path, str | None]:
    """Split FILE:NAME, which picks an array or a sheet. A file that has the whole name wins."""
    file, _, name = os.fspath(path).rpartition(":")
    if name and not os.path.lexists(path) and os.path.isfile(file):
        return Path(file), name
    return Path(path), None


@contextmanager
def reading(path: StrPath, options: Options) -> Iterator[Source]:
    """Report what the operating system refuses as a `FileError`."""
    file, name = split_name(path)
    source = Source(file, **options)
    source.wanted_name = name
    try:
        if source.decimal not in (None, ".", ","):
            raise source.error(f"the decimal mark is '.' or ',', not {source.decimal!r}")
        if source.delimiter not in (None, *DELIMITERS, *"\t ,;|:~^!@&/=*"):
            raise source.error(
                f"the delimiter is tab, space or one of ,;|:~^!@&/=*, not {source.delimiter!r}"
            )
        if not source.magic:
            raise source.error("is empty" + ", or was read already" * source.is_standard_input)
        yield source
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise source.error("does not fit in memory") from None


@contextmanager
def parsing(source: Source, kind: str, advice: str = "") -> Iterator[None]:
    """Run a library's binary reader, which may answer damage with any exception at all."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise source.error(f"is not a valid {kind} file ({str(error)[:200]}){advice}") from error


def extra(source: Source, kind: str, module: str) -> Any:
    """A library of the `files` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise source.error(
            f"is {kind}, which needs {module}: pip install 'polylin[files]'"
        ) from None


def _unpacker(start: bytes) -> Callable[[BinaryIO], Any] | None:
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
