"""How much a reader may allocate."""

import sys

import psutil

from polylin_common.machine import memory_limit


def memory_bytes() -> int:
    """The least of the machine's memory, the container's, and what `ulimit` leaves."""
    limits = [memory_limit()]
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                used = psutil.Process().memory_info()
                limits.append(limit - (used.vms if kind == resource.RLIMIT_AS else used.rss))
    return min(limits)
