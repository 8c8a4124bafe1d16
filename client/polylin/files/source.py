"""The one place that opens an input file, unpacks it and decodes it."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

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
_FOREIGN = {
    rb"PK\x03\x04": "is a workbook or a zip archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "is an Excel workbook; save it as CSV",
    rb"(?s).{257}ustar[\x00 ]": "is a tar archive; unpack it and name the file inside",
    rb"\x80[\x02-\x05]": "is a pickle, which could run code; save it with numpy.save",
    rb"\x89HDF": "is an HDF5 file; save the array as .npy",
    rb"\x28\xb5\x2f\xfd": "is compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    rb"version https://git-lfs": "is a Git LFS pointer; fetch the data with git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "is a web page or XML, not the data itself",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@dataclass
class Source:
    """An input file, and what the user has said about how to read it."""

    path: Path
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None

    def error(self, cause: str, line: int | None = None) -> FileError:
        where = str(self.path) if line is None else f"{self.path}, line {line}"
        return FileError(printable(f"{where}: {cause}"))

    @cached_property
    def mappable(self) -> bool:
        """Whether the contents lie on disk as they are: not compressed, and not in a pipe."""
        if not self.path.is_file():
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
        for pattern, cause in _FOREIGN.items():
            if re.match(pattern, self.magic):
                raise self.error(cause)
        with self.open() as file:
            text = self._decode(file.read())
        if "\0" in text:
            raise self.error("is neither text nor a .npy, .npz or .mat file")
        if "\r" in text:
            text = re.sub("\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
            text = text.replace("\r", "\n")
        # Files that were joined have marks in the middle, and DOS ends a file with Ctrl-Z.
        text = text.replace("\ufeff", "").removesuffix("\x1a")
        # An accent may be part of its letter or follow it; the name is the same.
        return unicodedata.normalize("NFC", text)

    def require_decoded(self, name: str) -> None:
        if _UNDECODED.search(name):
            shown = quoted(_UNDECODED.sub("?", name))
            raise self.error(
                f"{shown} is not UTF-8; name the encoding, as in --encoding cp1252",
                self.line_at(self.text.find(name)),
            )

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
        raw = self.path.read_bytes()
        unpack = _unpacker(raw)
        if unpack is None:
            return raw
        contents = io.BytesIO()
        try:
            with unpack(io.BytesIO(raw)) as file:
                while chunk := file.read(1 << 24):
                    contents.write(chunk)
                    # The bytes, their text and the numbers in it must all fit at once.
                    if contents.tell() > memory_bytes() // 4:
                        raise self.error("unpacks to more than this machine's memory can take")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise self.error(f"the compressed data is damaged or cut short ({error})") from None
        return contents.getvalue()


@contextmanager
def reading(source: Source) -> Iterator[Source]:
    """Report what the operating system refuses as a `FileError`."""
    try:
        if source.decimal not in (None, ".", ","):
            raise source.error(f"the decimal mark is '.' or ',', not {source.decimal!r}")
        if not source.magic:
            raise source.error("is empty")
        yield source
    except OSError as error:
        raise source.error(f"cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise source.error("does not fit in this machine's memory") from None


@contextmanager
def parsing(source: Source, kind: str) -> Iterator[None]:
    """Run a library's binary reader, which may answer damage with any exception at all."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise source.error(f"is not a valid {kind} file ({str(error)[:200]})") from error


def _unpacker(start: bytes) -> Callable[[BinaryIO], Any] | None:
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero in every other byte."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4 and min(even, odd) <= len(start) // 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
