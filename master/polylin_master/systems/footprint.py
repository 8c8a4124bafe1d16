"""The memory that a system's arrays take, found by looking and not by bookkeeping.

Methods derive and cache arrays as they go, and a list of those would soon be out of date.
"""

import functools
import gc
import types

import numpy as np

_CONTAINERS = (dict, list, tuple, functools.partial, types.MethodType, types.CellType)
_OURS = ("polylin_common.", "polylin_master.", "scipy.sparse.")
# A reply points to its worker, and from there to everything.
_SHARED = "polylin_master.cluster."


def footprint(*roots: object) -> int:
    """Mapped files count for nothing, since the kernel can drop their pages."""
    seen, pending, total = set[int](), list(roots), 0
    # An id is unique only while its object lives.
    alive = []
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        alive.append(item)
        module = type(item).__module__
        if isinstance(item, np.ndarray):
            total += item.nbytes * (item.base is None)
            pending.append(item.base)
        elif isinstance(item, memoryview):
            pending.append(item.obj)
        elif isinstance(item, bytes):
            total += len(item)
        elif isinstance(item, types.FunctionType):
            pending += item.__closure__ or ()
        elif isinstance(item, _CONTAINERS) or (
            module.startswith(_OURS) and not module.startswith(_SHARED)
        ):
            pending += gc.get_referents(item)
    return total
