"""What this process may use of its machine, inside a container too."""

import os
import socket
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


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
