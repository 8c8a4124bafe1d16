"""Peak memory beside mapped files. Linux keeps no such peak, so it is sampled."""

import contextlib
import re
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Self

INTERVAL = 0.01


class Peaks:
    """Bytes by pid, over the length of the block."""

    def __init__(self, mapping_files: Iterable[int], workers: Iterable[int]) -> None:
        # Shared memory may be a mapped file on tmpfs; on a worker, which maps none, it counts.
        self._fields = dict.fromkeys(mapping_files, "Anon") | dict.fromkeys(workers, "Anon|Shmem")
        self._peaks = dict.fromkeys(self._fields, 0)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def __getitem__(self, pid: int) -> int:
        return self._peaks[pid]

    def _watch(self) -> None:
        while not self._done.wait(INTERVAL):
            for pid, fields in self._fields.items():
                with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                    status = Path(f"/proc/{pid}/status").read_text()
                    kib = sum(map(int, re.findall(rf"Rss(?:{fields}):\s+(\d+)", status)))
                    self._peaks[pid] = max(self._peaks[pid], kib * 1024)
