"""Systems on disk. docs/state.md specifies the format.

A system is built in `incoming/`, flushed, and renamed into `systems/`. It also leaves by a rename.
So whenever the master dies, each system is either whole or in a folder that is swept. Every change
goes through the master's `Term`, so a master that has been replaced can make none.
"""

import contextlib
import errno
import io
import json
import math
import os
import re
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from polylin_common.arrays import CHUNK_BYTES, DTYPES, Array, ArraySpec, Demultiplexer, raw_bytes
from polylin_common.cached import cached_property
from polylin_common.errors import DamagedSystem, DiskFull, InvalidInput, StorageError
from polylin_common.units import format_bytes
from polylin_master.leading.term import INCOMING, SYSTEMS, Term, usable
from polylin_master.planning.preprocess_time import DiskRates
from polylin_master.systems.mapping import map_array

FORMAT = 3
# The speed of the disk is measured with a file of so many chunks.
PROBE_CHUNKS = 64
# The kernel keeps a file of this size in its cache, however little memory the master may use.
ALWAYS_CACHED = 16 << 20
MANIFEST, LEASED = "manifest.json", "leased"
# Folders and files are named by the master alone; a system's name is only ever in its manifest.
_FOLDER = re.compile(r"[0-9a-f]{16}")
_ARRAY = re.compile(r"([a-z0-9-]+_)?[a-z]+(\.[a-z]+)?")


@contextlib.contextmanager
def _disk(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind, cause = (DiskFull, "the disk is full") if full else (StorageError, error.strerror)
        raise kind(f"the master cannot {doing}: {cause}") from None


class Store:
    """The systems in the state directory, for the master that leads there."""

    def __init__(self, term: Term, durable: bool = True, memory: float = math.inf) -> None:
        """`memory` is what this process has. Without `durable`, nothing is flushed."""
        self.term, self.durable, root = term, durable, term.root
        # A dense matrix of more bytes than this counts as on disk.
        self.on_disk_from = max(memory, ALWAYS_CACHED)
        self.systems, self.incoming = root / SYSTEMS, root / INCOMING
        with usable(root):
            for folder in (self.systems, self.incoming):
                folder.mkdir(mode=0o700, exist_ok=True)
            self.flush(root)
            with contextlib.suppress(PermissionError):
                self.flush(root.absolute().parent)
        for leftover in _folders(self.incoming):
            with contextlib.suppress(OSError):
                term.delete(leftover)

    def entries(self) -> list["Entry"]:
        return [Entry(self, folder) for folder in _folders(self.systems)]

    def begin(self, nbytes: int) -> "Entry":
        with _disk("store the system"):
            if nbytes > (free := shutil.disk_usage(self.incoming).free):
                raise DiskFull(
                    f"the system needs {format_bytes(nbytes)}, and the master's disk has "
                    f"{format_bytes(free)} free"
                )
            folder = self.incoming / secrets.token_hex(8)
            self.term.mkdir(folder)
        return Entry(self, folder)

    @cached_property
    def rates(self) -> DiskRates:
        """The speed of the disk, measured once with a file that nobody else sees."""
        chunk, times = np.random.default_rng().bytes(CHUNK_BYTES), [time.perf_counter()]
        with _disk("measure its disk"), tempfile.TemporaryFile(dir=self.incoming) as file:
            file.writelines([chunk] * PROBE_CHUNKS)
            file.flush()
            os.fsync(file.fileno())
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            times.append(time.perf_counter())
            file.seek(0)
            while file.read(CHUNK_BYTES):
                pass
            times.append(time.perf_counter())
        return DiskRates(*(PROBE_CHUNKS * CHUNK_BYTES / np.diff(times)).tolist())

    def flush(self, path: Path) -> None:
        if self.durable:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class Entry:
    """The folder of one system."""

    def __init__(self, store: Store, folder: Path) -> None:
        self._store, self._term = store, store.term
        self.folder = folder
        self.leased = os.path.exists(folder / LEASED)
        self._checksums: dict[str, str] = {}
        # The groups of the manifest, and of the one before while it is not known which would last.
        self._listed: set[str] = set()

    def _path(self, name: str) -> Path:
        if not _ARRAY.fullmatch(name):
            raise InvalidInput(
                f"an array cannot be called {name!r}; its name has only lower-case letters, and "
                "that of its method also digits and hyphens"
            )
        return self.folder / f"{name}.npy"

    @contextlib.contextmanager
    def writer(self, specs: Sequence[ArraySpec]) -> Iterator["ArrayWriter"]:
        with _disk("store the system"), contextlib.ExitStack() as stack:
            files = {
                spec.name: stack.enter_context(self._term.create(self._path(spec.name)))
                for spec in specs
            }
            writer = ArrayWriter(specs, files)
            yield writer
            self._checksums |= writer.checksums()

    def write(self, name: str, array: Array, group: str = "") -> None:
        with self.writer([ArraySpec.of(f"{group}_{name}" if group else name, array)]) as writer:
            writer.feed(raw_bytes(array))

    def arrays(self, group: str = "") -> dict[str, Array]:
        # Copy-on-write, because SciPy sorts the indices of a sparse matrix in place.
        return {
            name.rpartition("_")[2]: map_array(
                self._path(name), "." in name, self._store.on_disk_from
            )
            for name in list(self._checksums)
            if _group(name) == group
        }

    def discard(self, group: str) -> None:
        """Delete a group that the manifest does not list, even if it was only partly written."""
        self._checksums = {name: v for name, v in self._checksums.items() if _group(name) != group}
        with _disk("store the system"):
            for path in self.folder.glob(f"{group}_*.npy"):
                self._term.delete(path)

    def sweep(self) -> None:
        """Delete the groups that the manifest does not list: earlier plans, and failed attempts."""
        for group in {_group(path.name) for path in self.folder.glob("*_*.npy")} - self._listed:
            # What is left does no harm, and is swept at the next start.
            with contextlib.suppress(StorageError):
                self.discard(group)

    def flush(self) -> None:
        with _disk("store the system"):
            for name in list(self._checksums):
                self._store.flush(self._path(name))

    def commit(self, record: dict[str, Any], groups: Collection[str] = ()) -> None:
        """Make the record and its groups durable. A committed entry can take a new record."""
        kept = {name: v for name, v in self._checksums.items() if _group(name) in ("", *groups)}
        body = {"arrays": kept, "system": record}
        manifest = {"format": FORMAT, "checksum": _digest(body), **body}
        self.flush()
        with _disk("store the system"):
            draft = self.folder / f"{MANIFEST}.new"
            with self._term.create(draft) as file:
                file.write(json.dumps(manifest, indent=1).encode() + b"\n")
            self._store.flush(draft)
            self._listed |= set(groups)
            self._term.move(draft, self.folder / MANIFEST)
            self._store.flush(self.folder)
            if self.folder != (stored := self._store.systems / self.folder.name):
                self._term.move(self.folder, stored)
                self.folder = stored
                self._store.flush(self._store.systems)
        self._listed = set(groups)
        self.sweep()

    def lease(self) -> None:
        with _disk("store the system"):
            self._term.create(self.folder / LEASED).close()
            self._store.flush(self.folder)
        self.leased = True

    def remove(self) -> None:
        def make_final() -> None:
            if self.folder.parent == self._store.systems:
                self._store.flush(self._store.systems)

        with _disk("remove the system"):
            self._term.delete(self.folder, make_final)

    def read_record(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            if manifest["format"] not in range(1, FORMAT + 1):
                raise DamagedSystem(
                    f"it is in format {manifest['format']}, and this release reads up to {FORMAT}"
                )
            body = {"arrays": manifest["arrays"], "system": manifest["system"]}
            if manifest["checksum"] != _digest(body):
                raise DamagedSystem(f"{MANIFEST} does not match its checksum")
        except (OSError, ValueError, LookupError, TypeError):
            raise DamagedSystem(f"{MANIFEST} is missing or unreadable") from None
        self._checksums = body["arrays"]
        self._listed = set(map(_group, self._checksums))
        return body["system"]

    def claimed_name(self) -> str | None:
        """What a damaged manifest still seems to call its system."""
        with contextlib.suppress(OSError):
            text = (self.folder / MANIFEST).read_text(errors="replace")
            if match := re.search(r'"name": ("[^"\\\x00-\x1f]+")', text):
                return json.loads(match[1])
        return None

    def verify(self) -> None:
        for name, checksum in self._checksums.items():
            digest = xxhash.xxh3_64()
            try:
                with self._path(name).open("rb") as file:
                    while data := file.read(CHUNK_BYTES):
                        digest.update(data)
            except OSError as error:
                raise DamagedSystem(f"{name}.npy cannot be read: {error.strerror}") from None
            if digest.hexdigest() != checksum:
                raise DamagedSystem(f"{name}.npy does not match its checksum")


class ArrayWriter:
    """Writes a stream of arrays as .npy files. Unlike a mapping, a write reports a full disk."""

    def __init__(self, specs: Sequence[ArraySpec], files: dict[str, Any]) -> None:
        self._stream = Demultiplexer(specs)
        self._files = files
        # Each is shown the bytes of one array, as they are written.
        self.listeners: dict[str, Callable[[memoryview], None]] = {}
        self._digests = {name: xxhash.xxh3_64() for name in files}
        for spec in specs:
            header = io.BytesIO()
            fields = {"descr": DTYPES[spec.dtype].str, "fortran_order": False, "shape": spec.shape}
            np.lib.format.write_array_header_1_0(header, fields)
            self._write(spec.name, header.getbuffer())

    def feed(self, chunk: bytes | memoryview) -> None:
        for name, _, piece in self._stream.split(chunk):
            self._write(name, piece)
            if name in self.listeners:
                self.listeners[name](piece)

    def checksums(self) -> dict[str, str]:
        self._stream.finish()
        return {name: digest.hexdigest() for name, digest in self._digests.items()}

    def _write(self, name: str, data: memoryview) -> None:
        self._digests[name].update(data)
        self._files[name].write(data)


def _group(name: str) -> str:
    return name.rpartition("_")[0]


def _folders(parent: Path) -> list[Path]:
    return sorted(path for path in parent.iterdir() if _FOLDER.fullmatch(path.name))


def _digest(body: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(body, sort_keys=True).encode())
