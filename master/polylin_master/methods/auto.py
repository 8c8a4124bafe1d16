"""Which methods to try for a problem, in what order, and why. These are all the rules of `auto`.

Nothing here touches a worker or the disk, or learns what became of an earlier candidate.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

from polylin_common.errors import InvalidInput
from polylin_common.records import DEFAULT_SOLVES, Estimate, PlanOptions
from polylin_common.units import format_seconds
from polylin_master.drivers.trial import LAST_TRIAL_SECONDS, Demand, Trial
from polylin_master.methods import METHODS, Method
from polylin_master.methods.candidate import Candidate, Recipe, ruled_out
from polylin_master.methods.direct import Direct
from polylin_master.methods.direct.shifted import ShiftedDirect
from polylin_master.methods.fixed_point import PowerSteps
from polylin_master.methods.gradient import Gradient, NormalEquations
from polylin_master.methods.inverse import Inverse
from polylin_master.methods.jacobi import JACOBI_RADIUS, Jacobi
from polylin_master.planning.resources import Resources
from polylin_master.problems import Problem
from polylin_master.problems.base import require_square
from polylin_master.problems.linear import RECTANGULAR
from polylin_master.refusals import REFUSALS, Inaccurate, Singular

# Factors are the most accurate, so they are taken whenever they cost no more than this.
CHEAP_SECONDS = 1.0
CHEAP = "factoring takes about a second or less, and is the most accurate"
UNRIVALLED = "no other factors would be ready as soon"
# Factors are affordable if they take under this long, or under so many times an iteration's time.
AFFORDABLE_SECONDS, AFFORDABLE_TIMES = 60.0, 10
# A trial takes from so few to so many times the steps that were predicted.
TRIAL_SLACK = (3, 10)
# Predictions are rough and machines are busy, so no trial gets less time than this.
SHORTEST_TRIAL_SECONDS = 5.0
# What to try after each method that factors, if it finds the matrix singular.
AFTER_SINGULAR: dict[type[Method], list[type[Method]]] = {
    Inverse: [Direct, ShiftedDirect],
    Direct: [ShiftedDirect],
}
SINGULAR_REASON = "the matrix is singular, and only sparse factors bear that"
# Up to this size, sparse factors of a dense matrix take no more than a few seconds.
SMALL_DENSE = 3000


@dataclass(frozen=True)
class Wishes:
    """What is asked of a plan, by the user and by the change that needs it."""

    # As the user gave them. The method may be "auto".
    method: str
    options: PlanOptions
    # True if the plan is for a solve that asks for plain steps.
    plain_steps: bool = False
    # The method that the system has now, whose work may be reused.
    earlier: Method | None = None
    # If `auto` is to try that method before any other, this is the reason for which it was chosen.
    keep: str | None = None
    # True if no other method may take its place.
    keep_only: bool = False
    # True if a solve waits for the plan, and will run a trial that demands nothing by itself.
    for_a_solve: bool = False


@dataclass(frozen=True)
class _Price:
    """A method's predicted time for its set-up and all the solves, and its steps for one."""

    kind: type[Method]
    seconds: float
    steps: int
    # If it is to be tried before any further method is priced, this is why.
    at_once: str


def asks_for_steps(options: PlanOptions) -> bool:
    """Return True if the options say how plain steps are to be laid out."""
    given = (options.depth, options.splits, options.parts, options.iterations)
    return options.scheme != "auto" or any(given)


def candidates(problem: Problem, wishes: Wishes, resources: Resources) -> Iterator[Candidate]:
    """List what to try, the best first. A method is priced only once the list gets that far."""
    # Singular systems are ordinary, and iterations cannot solve most of them. So if a method that
    # factors finds the matrix singular, `direct` goes on, and shifts its diagonal if it must.
    mendable = problem.options.kind == "linear" and (problem.sparse or problem.rows <= SMALL_DENSE)
    mendable &= not (wishes.plain_steps or asks_for_steps(wishes.options))
    for candidate in _in_order(problem, wishes, resources):
        yield candidate
        kind = candidate.recipe.kind
        if mendable and not candidate.named:
            for then in AFTER_SINGULAR.get(kind, []):
                recipe = Recipe(then, problem, resources.limits.memory, wishes.earlier)
                reason = candidate.reason if then.name == kind.name else SINGULAR_REASON
                yield replace(
                    candidate,
                    recipe=recipe,
                    reason=reason,
                    trial=Trial(then.demand),
                    only_after=Singular,
                )


def _in_order(problem: Problem, wishes: Wishes, resources: Resources) -> Iterator[Candidate]:
    kinds, options, earlier = METHODS[problem.options.kind], wishes.options, wishes.earlier
    named, estimates = wishes.method in kinds, list[Estimate]()
    # A plan for an exact number of steps may never have to solve to a tolerance.
    last_trial = None if options.iterations or wishes.for_a_solve else Trial()

    @functools.cache
    def recipe(kind: type[Method]) -> Recipe:
        return Recipe(kind, problem, resources.limits.memory, earlier)

    def offer(kind: type[Method], reason: str, trial: Trial | None, **more: Any) -> Candidate:
        return Candidate(
            recipe(kind), options, reason, named, trial, estimates=tuple(estimates), **more
        )

    # 1. A method that the user named is the only candidate.
    if named:
        yield offer(kinds[wishes.method], "", last_trial)
        return
    if problem.options.kind == "linear":
        require_square(problem.matrix, RECTANGULAR)

    # 2. A system keeps its method if it can. For another matrix, that must prove itself again.
    if earlier and wishes.keep is not None and earlier.problem.sparse == problem.sparse:
        trial = last_trial if earlier.problem is problem else Trial(earlier.demand)
        yield offer(kinds[earlier.name], wishes.keep, trial)
        if wishes.keep_only:
            return

    if wishes.plain_steps or asks_for_steps(options):
        reason = "the plan options ask for plain steps"
    else:
        # 3. Factors are taken at once if they are cheap, or if no others could be cheaper.
        prices = []
        for kind in kinds.values():
            estimate, price = _price(recipe(kind), problem, options, resources)
            if kind is Direct and estimate and "matrix is singular" in estimate.ruled_out:
                # Its pattern alone makes the matrix singular.
                kind = ShiftedDirect
                estimate, price = _price(recipe(kind), problem, options, resources)
            estimates += [estimate] if estimate else []
            if price and price.at_once:
                yield offer(kind, price.at_once, Trial(kind.demand))
            elif price:
                prices.append(price)

        # 4. The others follow by their predicted time. An iteration whose trial leaves a poor x
        # gives way to factors that are affordable, and gets a second chance if those fail too.
        prices.sort(key=lambda price: price.seconds)
        factoring = min((p.seconds for p in prices if p.kind.factors), default=math.inf)
        second_chances = []
        for price, rival in zip(prices, [*prices[1:], None], strict=False):
            kind, reason = price.kind, _quickest(price, rival, options)
            lenient = _trial(price, rival, min(kind.demand, Demand.RESIDUAL))
            if kind.factors or factoring < max(
                AFFORDABLE_SECONDS, AFFORDABLE_TIMES * price.seconds
            ):
                yield offer(kind, reason, _trial(price, rival, kind.demand))
                second_chances += [] if kind.factors else [(kind, reason, lenient)]
            elif rival or kind is not Jacobi:
                # Jacobi is the last resort anyway, so it would only be tried twice.
                yield offer(kind, reason, lenient)
        for each in second_chances:
            yield offer(*each, only_after=Inaccurate)
        reason = "no other method suits"

    # 5. Plain steps are the last resort.
    if problem.options.kind != "linear":
        kind = PowerSteps if problem.options.kind == "pagerank" else NormalEquations
        yield offer(kind, reason, last_trial)
        return
    radius = _jacobi_radius(recipe(Jacobi))
    if (radius is None or radius > JACOBI_RADIUS) and Inverse.fits(problem, resources):
        yield offer(Inverse, reason, Trial(Demand.RESIDUAL))
    yield offer(Gradient if radius is None else Jacobi, reason, last_trial)


def _jacobi_radius(recipe: Recipe) -> float | None:
    """Return the spectral radius of D^-1 M, or None if the diagonal D has a zero."""
    try:
        return cast(Jacobi, recipe.method()).spectrum.radius
    except InvalidInput:
        return None


def _price(
    recipe: Recipe, problem: Problem, options: PlanOptions, resources: Resources
) -> tuple[Estimate | None, _Price | None]:
    """Return a method's estimate and price. One that is ruled out has only the estimate."""
    kind = recipe.kind
    # Unasked, the default straggler is not given up for the sake of one method.
    default = int(len(resources.workers) > 1)
    stragglers = default if options.stragglers is None else options.stragglers
    try:
        resources = resources.having(kind.kernel_for(problem), kind.name, stragglers + 1)
        if not (forecast := kind.forecast(problem, resources, recipe.method)):
            return None, None
        best = resources.compare(forecast.workload, options).candidates[0]
    except REFUSALS as refusal:
        return ruled_out(Estimate(kind.name), refusal), None
    seconds = best.seconds + best.rounds * forecast.round_work / resources.model.compute_rate
    total = forecast.setup_seconds + (options.solves or DEFAULT_SOLVES) * seconds
    steps = best.rounds * best.plan.depth * forecast.steps
    cheap = kind.factors and forecast.setup_seconds <= CHEAP_SECONDS
    at_once = CHEAP if cheap else UNRIVALLED if forecast.unrivalled else ""
    return Estimate(kind.name, forecast.setup_seconds, seconds), _Price(kind, total, steps, at_once)


def _trial(price: _Price, rival: _Price | None, demand: Demand) -> Trial:
    """Return a trial that goes on for as long as the method could still beat its rival."""
    least, most = TRIAL_SLACK
    if rival is None:
        return Trial(demand, LAST_TRIAL_SECONDS, most * price.steps)
    slack = min(max(1.5 * rival.seconds / price.seconds, least), most)
    return Trial(demand, max(rival.seconds, SHORTEST_TRIAL_SECONDS), int(slack * price.steps))


def _quickest(price: _Price, rival: _Price | None, options: PlanOptions) -> str:
    solves = options.solves or DEFAULT_SOLVES
    work = "set-up and 1 solve" if solves == 1 else f"set-up and {solves} solves"
    reason = f"{work} are predicted to take {format_seconds(price.seconds)}"
    if rival:
        reason += f", against {format_seconds(rival.seconds)} for {rival.kind.name}"
    return reason
