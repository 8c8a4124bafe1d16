"""Anything that can be timed on a case."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any


class CannotFinish(Exception):
    """The contender gave no answer in time. That is a result, and the run goes on."""


class Missing(Exception):
    """The contender is not installed; the message says how to get it."""


def installed(package: str) -> Any:
    try:
        return import_module(package)
    except ModuleNotFoundError:
        raise Missing(f"pip install {package}") from None


class Contender:
    # It watches its cluster, so it is set up and warmed up under the condition that it will meet.
    adapts = False

    def __init__(self, name: str, family: str = "") -> None:
        self.name, self.family = name, family
        # Recorded beside the times: the plan, the rounds, and so on.
        self.facts: dict[str, Any] = {}
        # Whether it has solved once, and so paid for whatever it does only on first use.
        self.warm = False

    def set_up(self) -> None:
        """Do the work that depends on the matrix alone."""

    def solve(self, limit: float) -> Any:
        """The timed call. Give up after about `limit` seconds."""
        raise NotImplementedError

    def answer(self, solved: Any) -> Any:
        """Turn what `solve` returned into what is checked, off the clock."""
        return solved

    def pids(self) -> list[int]:
        """The processes that hold a part of the matrix, which a condition may hit."""
        return []

    def awake(self) -> AbstractContextManager[None]:
        """Outside this block the contender must use no CPU."""
        return nullcontext()


class InProcess(Contender):
    """NumPy or SciPy in the harness's own process, on all cores."""

    def __init__(
        self,
        name: str,
        solve: Callable[..., Any],
        set_up: Callable[[], Any] | None = None,
        family: str = "",
    ) -> None:
        """`solve` is given the result of `set_up`, if there is one."""
        super().__init__(name, family)
        self._solve, self._set_up = solve, set_up
        self._prepared: list[Any] = []

    def set_up(self) -> None:
        self._prepared = [self._set_up()] if self._set_up else []

    def solve(self, limit: float) -> Any:
        return self._solve(*self._prepared)

    def release(self) -> None:
        """Free what `set_up` made, which may be gigabytes of factors."""
        self._prepared = []
