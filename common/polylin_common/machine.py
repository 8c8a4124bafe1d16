"""What this process may use of its machine, inside a container too."""

import contextlib
import ctypes
import functools
import math
import os
import platform
import signal
import socket
import sys
from collections.abc import Iterator
from pathlib import Path


def memory_limit(root: Path = Path("/")) -> int:
    """The smallest of physical memory and the limits on this cgroup and its ancestors.

    Linux kills nothing at `memory.high`, but it slows a process there almost to a halt.
    """
    import psutil

    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = [psutil.virtual_memory().total]
    for group in _control_groups(root, "memory"):
        texts = (_read(group / name) for name in names)
        limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits)


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that this cgroup and its ancestors allow; infinite if any."""
    quotas = [math.inf]
    for group in _control_groups(root, "cpu"):
        first_version = (_read(group / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        quota, _, period = (_read(group / "cpu.max") or " ".join(first_version)).partition(" ")
        if quota.isdecimal() and period.isdecimal():
            quotas.append(int(quota) / int(period))
    return min(quotas)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and its ancestors, in either version of cgroups."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            group = Path(path.lstrip("/"))
            yield from (mount / folder for folder in (group, *group.parents))


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_cores() -> int:
    """How many threads it is worth keeping busy."""
    return math.ceil(min(cores(), cpu_quota()))


@functools.cache
def host_id() -> str:
    """Equal for containers on one machine, whose host names differ."""
    return _read(Path("/proc/sys/kernel/random/boot_id")) or socket.gethostname()


def use_blas_threads(count: int) -> None:
    """Call this before NumPy is imported. OpenBLAS would ignore a container's quota."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(count)
    os.environ["VECLIB_MAXIMUM_THREADS"] = str(count)


def python_path() -> str:
    """Return the PYTHONPATH with which a new interpreter finds the packages that this one does."""
    home, folders = os.path.realpath(Path(__file__).parents[1]), _absolute(sys.path)
    if home not in folders:
        # It was found by a relative path, and the working folder has changed since.
        folders.insert(0, home)
    # A user's own `queue.py` must not stand in for a module that only the services import. So the
    # working folder and that of the script come last, unless PolyLin itself is there.
    script = getattr(sys.modules.get("__main__"), "__file__", None) or ""
    last = set(_absolute(["", os.path.dirname(script)])) - {home}
    return os.pathsep.join(sorted(folders, key=lambda folder: folder in last))


def _absolute(folders: list[str]) -> list[str]:
    """Like `import`, this skips what is no string, and relative paths in a deleted folder."""
    found = []
    for folder in folders:
        with contextlib.suppress(FileNotFoundError):
            if isinstance(folder, str):
                found.append(os.path.realpath(folder))
    return found


def keep_freed_buffers() -> None:
    """Stop glibc from giving each chunk's memory back to the kernel, only to fault it in again."""
    if _is_glibc():
        m_trim_threshold, m_mmap_threshold, m_arena_max = -1, -3, -8
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(m_mmap_threshold, 8 << 20)
        mallopt(m_trim_threshold, 16 << 20)
        # Otherwise every thread keeps buffers of its own, which no account knows of.
        mallopt(m_arena_max, 1)


def release_freed_buffers() -> None:
    """Give those back after all, even from the middle of the heap."""
    if _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _is_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"


def wake_when_orphaned() -> None:
    """A process under SIGSTOP cannot see that its parent is gone, so ask Linux for a SIGCONT."""
    if sys.platform == "linux":
        pr_set_pdeathsig = 1
        ctypes.CDLL(None).prctl(pr_set_pdeathsig, signal.SIGCONT)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
