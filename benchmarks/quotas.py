"""Holding processes to a share of a core or to some memory, as Kubernetes and Compose do."""

import contextlib
import secrets
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from benchmarks.contender import Missing
from benchmarks.processes import own

SHARE = 0.15
# The kernel's default, which container engines keep.
PERIOD_MICROSECONDS = 100_000
MOUNT = Path("/sys/fs/cgroup")

Limits = Mapping[str, object]


class Quotas(contextlib.ExitStack):
    """One control group for each process. They are removed when the block ends."""

    def hold(self, pids: Iterable[int]) -> None:
        """Hold each to its share of a core."""
        quota, period = round(SHARE * PERIOD_MICROSECONDS), PERIOD_MICROSECONDS
        first = {"cpu.cfs_period_us": period, "cpu.cfs_quota_us": quota}
        for process in own(pids):
            group = self._group("cpu", first, {"cpu.max": f"{quota} {period}"})
            (group / "cgroup.procs").write_text(str(process.pid))

    def container(self, nbytes: int) -> list[str]:
        """Return the start of a command that runs in so much memory, its cached files included."""
        group = self._group("memory", {"memory.limit_in_bytes": nbytes}, {"memory.max": nbytes})
        return ["sh", "-c", 'echo $$ >"$0" && exec "$@"', str(group / "cgroup.procs")]

    def _group(self, controller: str, first: Limits, second: Limits) -> Path:
        """Make a group, with the limits for the first or the second version of cgroups."""
        parent, limits = (
            (MOUNT / controller, first) if (MOUNT / "cpu").is_dir() else (MOUNT, second)
        )
        group = parent / f"polylin-bench-{secrets.token_hex(4)}"
        try:
            group.mkdir()
            self.callback(_remove, group)
            for name, value in limits.items():
                (group / name).write_text(str(value))
        except OSError:
            need = f"run as root, with the {controller} controller of cgroups writable"
            raise Missing(need) from None
        return group


def _remove(group: Path) -> None:
    """Its processes have been told to end, and may take a moment."""
    for _ in range(100):
        with contextlib.suppress(OSError):
            return group.rmdir()
        time.sleep(0.05)
    group.rmdir()
