"""Which methods to try for a system, in what order, and why."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from polylin_common.errors import InvalidInput, LimitExceeded, PlanRefused
from polylin_common.records import DEFAULT_SOLVES, Estimate, PlanOptions
from polylin_common.units import format_seconds
from polylin_master.methods import METHODS, Method
from polylin_master.methods.base import Forecast
from polylin_master.methods.fixed_point import PowerSteps
from polylin_master.methods.gradient import Gradient, NormalEquations
from polylin_master.methods.inverse import Inverse
from polylin_master.methods.jacobi import JACOBI_RADIUS, Jacobi
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem
from polylin_master.problems.base import require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import Singular

# Factors are the most accurate, so they are taken whenever they cost no more than this.
CHEAP_SECONDS = 1.0
# A trial takes at most so many times the steps that were predicted.
LONGEST_TRIAL = 10
# What it takes for `auto` to go on to its next method.
REFUSALS = (InvalidInput, LimitExceeded, PlanRefused)


def asks_for_steps(options: PlanOptions) -> bool:
    """Whether the options speak of how steps are to be laid out."""
    given = (options.depth, options.splits, options.parts, options.iterations)
    return options.scheme != "auto" or any(given)


@dataclass(frozen=True)
class Pick:
    name: str
    build: Callable[[], Method]
    reason: str
    # The steps in which it must solve a trial system on the workers, if it must.
    trial_steps: int | None = None
    # Nothing follows it, so its errors are the caller's.
    last: bool = False


@dataclass
class Choice:
    problem: Problem
    # As the user gave them; the method may be "auto".
    method: str
    options: PlanOptions
    resources: Resources
    # One that is built already, and whether it is to be tried before any other.
    known: Method | None = None
    keep: str | None = None
    # Plain steps are wanted, whatever the options say.
    for_steps: bool = False
    # What became of each method that was considered.
    estimates: dict[str, Estimate] = field(default_factory=dict)
    # Whether a factorization has shown that, which an iterative method could not tell by itself.
    singular: bool = False
    # No method but the known one may be used.
    fixed: bool = False
    # The known one is for new values, so it is kept only if it passes its trial again.
    untried: bool = False

    @property
    def automatic(self) -> bool:
        return self.method not in METHODS[self.problem.options.kind]

    def picks(self) -> Iterator[Pick]:
        """The methods, best first. Call `reject` before asking for the next."""
        if not self.automatic:
            kind = METHODS[self.problem.options.kind][self.method]
            yield Pick(kind.name, partial(self._build, kind), "", last=True)
            return
        if self.problem.options.kind == "linear":
            require_square(self.problem.matrix, RECTANGULAR)
        if self.known and self.untried:
            if not asks_for_steps(self.options) and (found := self._forecast(type(self.known))):
                forecast, _, steps = found
                trial = LONGEST_TRIAL * steps if forecast.needs_trial else None
                yield Pick(self.known.name, forecast.build, self.keep or "", trial)
        elif self.known and self.keep is not None:
            build = partial(self._build, type(self.known))
            yield Pick(self.known.name, build, self.keep, last=self.fixed)
        if self.for_steps or asks_for_steps(self.options):
            yield Pick("", self._stepping, "the plan options ask for plain steps", last=True)
        else:
            yield from self._by_cost()
            yield Pick("", self._stepping, "no other method suits", last=True)

    def reject(self, name: str, why: Exception) -> None:
        self.singular |= isinstance(why, Singular)
        known = self.estimates.get(name, Estimate(name))
        self.estimates[name] = replace(known, ruled_out=str(why).partition(";")[0])

    def explain(self, pick: Pick, method: Method) -> str:
        if not self.automatic or pick.reason == self.keep:
            return pick.reason
        others = [each for each in self.estimates.values() if each.method != method.name]
        losses = [
            f"{each.method} is ruled out, as {each.ruled_out}" for each in others if each.ruled_out
        ]
        return "; ".join([f"{method.name}, because {pick.reason}", *losses])

    def _build(self, kind: type[Method]) -> Method:
        if type(self.known) is kind:
            return self.known
        self.resources_for(kind)
        return kind.build(self.problem, self.resources.limits.memory)

    def resources_for(self, method: Method | type[Method]) -> Resources:
        # Unasked, the default straggler is not given up for the sake of one method.
        default = int(self.automatic and not self.fixed and len(self.resources.workers) > 1)
        stragglers = default if self.options.stragglers is None else self.options.stragglers
        return self.resources.having(method.kernel, method.name, stragglers + 1)

    def _by_cost(self) -> Iterator[Pick]:
        solves, ranked = self.options.solves or DEFAULT_SOLVES, []
        for kind in METHODS[self.problem.options.kind].values():
            if not (found := self._forecast(kind)):
                continue
            forecast, solve_seconds, steps = found
            if forecast.factors and forecast.setup_seconds <= CHEAP_SECONDS:
                reason = "factoring takes about a second or less, and is the most accurate"
                yield Pick(
                    kind.name, forecast.build, reason, steps if forecast.needs_trial else None
                )
            else:
                total = forecast.setup_seconds + solves * solve_seconds
                ranked.append((total, kind.name, forecast, steps))
        ranked.sort(key=lambda each: each[0])
        for (total, name, forecast, steps), rival in zip(ranked, [*ranked[1:], None], strict=False):
            work = f"set-up and {solves} solve{'s' * (solves != 1)}"
            reason = f"{work} are predicted to take {format_seconds(total)}"
            if rival:
                reason += f", against {format_seconds(rival[0])} for {rival[1]}"
            elif name == Jacobi.name:
                # It is the last resort anyway, so a trial could change nothing.
                return
            # The trial goes on for as long as the method could still beat the next one.
            slack = min(max(1.5 * rival[0] / total, 3), LONGEST_TRIAL) if rival else LONGEST_TRIAL
            yield Pick(
                name, forecast.build, reason, int(steps * slack) if forecast.needs_trial else None
            )

    def _forecast(self, kind: type[Method]) -> tuple[Forecast, float, int] | None:
        """With the seconds and the steps of one solve under its best plan."""
        known = self.known if type(self.known) is kind else None
        try:
            if kind.name in self.estimates:
                return None
            resources = self.resources_for(kind)
            if not (forecast := kind.forecast(self.problem, resources, known)):
                return None
            best = resources.compare(forecast.workload, self.options).candidates[0]
        except REFUSALS as refusal:
            self.reject(kind.name, refusal)
            return None
        seconds = best.seconds + best.rounds * forecast.round_work / resources.model.compute_rate
        self.estimates[kind.name] = Estimate(kind.name, forecast.setup_seconds, seconds)
        return forecast, seconds, best.rounds * best.plan.depth * forecast.steps

    def _stepping(self) -> Method:
        """Jacobi wherever that can work, and otherwise the inverse or the gradient."""
        if self.problem.options.kind == "least-squares":
            return self._build(NormalEquations)
        if self.problem.options.kind == "pagerank":
            return self._build(PowerSteps)
        jacobi = None
        # Jacobi is refused for a zero diagonal, and the inverse for a singular matrix.
        with contextlib.suppress(InvalidInput):
            jacobi = self._build(Jacobi)
            if isinstance(jacobi, Jacobi) and jacobi.spectrum.radius <= JACOBI_RADIUS:
                return jacobi
        with contextlib.suppress(InvalidInput, LimitExceeded):
            if Inverse.fits(self.problem, self.resources):
                inverse = self._build(Inverse)
                if isinstance(inverse, Inverse) and inverse.refines():
                    return inverse
        return jacobi or self._build(Gradient)
