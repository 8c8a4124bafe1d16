"""What this process may use of its machine, inside a container too."""

import ctypes
import os
import platform
import signal
import socket
import sys
from pathlib import Path


def memory_limit(root: Path = Path("/")) -> int:
    """The smallest of physical memory and the limits on this cgroup and its ancestors."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    mount = root / "sys/fs/cgroup"
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            text = _read(mount / ("memory" if controllers else "") / folder / name)
            if text.isdecimal():
                limits.append(int(text))
    return min(limits)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_id() -> str:
    """Equal for containers on one machine, whose host names differ."""
    return _read(Path("/proc/sys/kernel/random/boot_id")) or socket.gethostname()


def keep_freed_buffers() -> None:
    """Stop glibc from giving each chunk's memory back to the kernel, only to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        m_trim_threshold, m_mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(m_mmap_threshold, 8 << 20)
        mallopt(m_trim_threshold, 16 << 20)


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
