"""Holding processes to a share of a core, as Kubernetes and Compose do."""

import contextlib
import secrets
import time
from collections.abc import Iterable
from pathlib import Path

from benchmarks.contender import Missing
from benchmarks.processes import own

SHARE = 0.15
# The kernel's default, which container engines keep.
PERIOD_MICROSECONDS = 100_000
MOUNT = Path("/sys/fs/cgroup")


class Quotas(contextlib.ExitStack):
    """One control group for each process. They are removed when the block ends."""

    def hold(self, pids: Iterable[int]) -> None:
        quota, first_version = round(SHARE * PERIOD_MICROSECONDS), (MOUNT / "cpu").is_dir()
        parent = MOUNT / "cpu" if first_version else MOUNT
        limits = {"cpu.max": f"{quota} {PERIOD_MICROSECONDS}"}
        if first_version:
            limits = {"cpu.cfs_period_us": f"{PERIOD_MICROSECONDS}", "cpu.cfs_quota_us": f"{quota}"}
        try:
            for process in own(pids):
                group = parent / f"polylin-bench-{secrets.token_hex(4)}"
                group.mkdir()
                self.callback(_remove, group)
                for name, value in (limits | {"cgroup.procs": str(process.pid)}).items():
                    (group / name).write_text(value)
        except OSError:
            raise Missing("run as root, with the cpu controller of cgroups writable") from None


def _remove(group: Path) -> None:
    """Its processes have been told to end, and may take a moment."""
    for _ in range(100):
        with contextlib.suppress(OSError):
            return group.rmdir()
        time.sleep(0.05)
    group.rmdir()
