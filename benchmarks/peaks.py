"""Peak memory beside mapped files. Linux keeps no such peak, so it is sampled."""

import contextlib
import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import psutil

INTERVAL = 0.01
# Finding child processes reads all of /proc, so it is done only at every so many samples.
SAMPLES_PER_SEARCH = 10


class Peaks:
    """Bytes by pid, its child processes included, over the length of the block."""

    def __init__(self, mapping_files: Iterable[int], workers: Iterable[int]) -> None:
        # Shared memory may be a mapped file on tmpfs; on a worker, which maps none, it counts.
        self._fields = dict.fromkeys(mapping_files, "Anon") | dict.fromkeys(workers, "Anon|Shmem")
        self._peaks = dict.fromkeys(self._fields, 0)
        # The most that all of them held at one moment.
        self.total = 0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._sample(_with_descendants(self._fields))
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()
        self._sample(_with_descendants(self._fields))

    def __getitem__(self, pid: int) -> int:
        return self._peaks[pid]

    def _watch(self) -> None:
        for count in itertools.count():
            if self._done.wait(INTERVAL):
                return
            if count % SAMPLES_PER_SEARCH == 0:
                trees = _with_descendants(self._fields)
            self._sample(trees)

    def _sample(self, trees: dict[int, list[int]]) -> None:
        now = {
            root: sum(_resident(pid, self._fields[root]) for pid in tree)
            for root, tree in trees.items()
        }
        self._peaks = {root: max(self._peaks[root], held) for root, held in now.items()}
        self.total = max(self.total, sum(now.values()))


def _with_descendants(roots: Iterable[int]) -> dict[int, list[int]]:
    children = defaultdict(list)
    for process in psutil.process_iter(["ppid"]):
        children[process.info["ppid"]].append(process.pid)

    def tree(pid: int) -> list[int]:
        return [pid, *(each for child in children[pid] for each in tree(child))]

    return {root: tree(root) for root in roots}


def _resident(pid: int, fields: str) -> int:
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        status = Path(f"/proc/{pid}/status").read_text()
        return 1024 * sum(map(int, re.findall(rf"Rss(?:{fields}):\s+(\d+)", status)))
    return 0
