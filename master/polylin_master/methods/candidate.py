"""A candidate for a plan: one thing that the plan builder may try."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from polylin_common.errors import PolyLinError, ShardRefused
from polylin_common.records import Estimate, PlanOptions
from polylin_master.drivers.trial import Trial
from polylin_master.methods.base import Method
from polylin_master.numerics.measures import within_pattern
from polylin_master.problems import Problem


class Recipe:
    """Makes one method for one problem, when it is first needed and only once.

    `earlier` is the method that the system has now. If it is of the same kind, its work is reused.
    """

    def __init__(
        self, kind: type[Method], problem: Problem, memory: int, earlier: Method | None = None
    ) -> None:
        self.kind, self.problem, self._memory = kind, problem, memory
        self._earlier = earlier if earlier and earlier.name == kind.name else None
        # True if the system has this very method already, with its arrays stored.
        self.already_stored = bool(self._earlier and self._earlier.problem is problem)
        # True once the method has been made for new values, and the old plan can stay.
        self.old_layout_applies = False
        self.made: Method | None = None

    def method(self) -> Method:
        self.made = self.made or self._make()
        return self.made

    def _make(self) -> Method:
        kind, problem, earlier = self.kind, self.problem, self._earlier
        if earlier and self.already_stored:
            return earlier if type(earlier) is kind else kind(problem, earlier.derived)
        derived = None
        # Complex values in place of real ones would not fit the old shards' room.
        no_wider = earlier and problem.dtype.itemsize <= earlier.problem.dtype.itemsize
        if earlier and no_wider and within_pattern(problem.matrix, earlier.problem.matrix):
            derived = kind.rederive(problem, self._memory, earlier)
        self.old_layout_applies = derived is not None
        return kind(problem, kind.derive(problem, self._memory) if derived is None else derived)


@dataclass(frozen=True)
class Candidate:
    """A method, with the options for its plan and the terms on which that plan is accepted."""

    recipe: Recipe
    options: PlanOptions
    # Why `auto` lists it. It is empty if the user named the method.
    reason: str
    named: bool
    # None puts the trial off until a solve to a tolerance needs it.
    trial: Trial | None
    # It is skipped unless an earlier candidate was refused with this kind of error.
    only_after: type[PolyLinError] | None = None
    # What `auto` had found of each method by the time that it listed this one.
    estimates: tuple[Estimate, ...] = ()

    # The rest is for a fallback, which is a candidate that is tried again on other terms.
    retries: int = 0
    # Why the workers refused it last time.
    refusal: ShardRefused | None = None
    # True once it has found no room beside the system's present plans.
    may_evict: bool = False
    most_parts: int | None = None
    # Making a shard is known to need at least so many times the shard's own size.
    peak_ratio: float = 0.0

    @property
    def name(self) -> str:
        return self.recipe.kind.name

    def after(self, refused: Sequence[tuple[str, PolyLinError]]) -> "Candidate | None":
        """Return it with these refusals of methods entered, or None if it is to be skipped."""
        if self.only_after and not any(isinstance(error, self.only_after) for _, error in refused):
            return None
        estimates = {each.method: each for each in self.estimates}
        for name, error in refused:
            if name != self.name:
                estimates[name] = ruled_out(estimates.get(name, Estimate(name)), error)
        return replace(self, estimates=tuple(estimates.values()))

    def explanation(self) -> str:
        """Return the reason for its method, and those against the others, as `status` shows it."""
        if self.named or self.reason.startswith(f"{self.name}, because"):
            return self.reason
        against = [
            f"{each.method} is ruled out, as {each.ruled_out}"
            for each in self.estimates
            if each.ruled_out and each.method != self.name
        ]
        return "; ".join([f"{self.name}, because {self.reason}", *against])


def ruled_out(estimate: Estimate, refusal: Exception) -> Estimate:
    """Return the estimate with the cause of the refusal, and without its advice."""
    return replace(estimate, ruled_out=str(refusal).partition(";")[0])
