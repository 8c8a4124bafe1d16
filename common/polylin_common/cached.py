"""A cached property without a lock.

Until Python 3.12, `functools.cached_property` has one lock for all instances. One system's long
computation, or its wait for memory, would then hold up every other system's.
"""

from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        def __init__(self, compute: Any) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            # If two threads compute it at once, both get the first result.
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
