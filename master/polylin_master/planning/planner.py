"""Choosing scheme, depth and splits by the cost model, within what the user fixed."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from polylin_common.errors import InvalidInput, LimitExceeded, PlanRefused
from polylin_common.records import Candidate, Comparison, CostModel, Plan, PlanOptions
from polylin_common.schemes import SCHEMES
from polylin_common.schemes.base import Layout, Shape, Weights
from polylin_common.units import format_bytes, format_seconds
from polylin_common.work import checkpoint
from polylin_master.planning.cost import hedging_pays, round_cost

DEPTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
MAX_WORKERS = 2048
# Among plans predicted within this factor of the fastest, the smallest shards win.
TIE = 1.03
# Each smaller set of workers that is tried must have this many times the room of the last.
ROOMIER = 1.25


@dataclass(frozen=True)
class Workload:
    """What the planner must know of a method: its sizes, and the rounds that a solve takes."""

    shape: Shape
    # The rounds that a solve to the default tolerance is expected to take at a depth.
    rounds: Callable[[int], int]
    # The deepest round that the problem's weights are trusted with, unless the user asks.
    deepest: int = DEPTHS[-1]
    # For a method with a scheme of its own: the layouts for options, workers and stragglers.
    own_layouts: Callable[[PlanOptions, int, int], Iterable[Layout]] | None = None
    # Where workers report their shards' real size: how small a share of the estimate that may be.
    at_best: float = 1.0
    # What to advise if they prove too large.
    if_too_large: str = "add workers or memory, or allow more parts"
    # The weights of the steps in the Krylov driver's rounds, at a depth.
    weights: Callable[[int], Weights] = lambda depth: (1.0,) * depth

    def layout(self, plan: Plan) -> Layout:
        """Return the costs of a plan that was chosen earlier, with its sizes estimated afresh."""
        if self.own_layouts is None:
            return layout_of(self.shape, plan)
        options = PlanOptions(plan.scheme, parts=plan.parts)
        return next(iter(self.own_layouts(options, plan.workers, plan.stragglers)))

    def with_at_most(self, parts: int | None) -> "Workload":
        """Return the workload without those of its own layouts that have more parts."""
        if not (parts is not None and (own := self.own_layouts)):
            return self
        return replace(
            self, own_layouts=lambda *wanted: (x for x in own(*wanted) if x.plan.parts <= parts)
        )


def check_options(options: PlanOptions, max_depth: int) -> PlanOptions:
    """Refuse options that no cluster could meet, and fill in what the others imply."""
    if options.scheme not in ("auto", *SCHEMES):
        names = ", ".join(["auto", *SCHEMES])
        raise InvalidInput(f"the scheme must be one of {names}, not {options.scheme!r}")
    for name in ("depth", "parts", "workers", "iterations", "max_shard_bytes", "solves"):
        if getattr(options, name) == 0:
            raise InvalidInput(f"{name} must be at least 1")
    counts = (options.workers, options.parts, options.stragglers, *options.splits)
    if max(count or 0 for count in counts) > MAX_WORKERS:
        raise LimitExceeded(f"a plan has at most {MAX_WORKERS} workers")
    for name, scheme in (("splits", "polylin"), ("parts", "replicated")):
        if getattr(options, name):
            if options.scheme not in ("auto", scheme):
                raise InvalidInput(f"{name} belong to the scheme {scheme!r}")
            options = replace(options, scheme=scheme)
    if options.splits:
        options = replace(options, depth=options.depth or 2 * len(options.splits))
    if (depth := options.depth or 1) > max_depth:
        raise LimitExceeded(f"depth {depth} is past the master's {max_depth} (--max-depth)")
    if options.splits and (len(options.splits) != (depth + 1) // 2 or 0 in options.splits):
        raise InvalidInput(f"depth {depth} needs {(depth + 1) // 2} splits, each at least 1")
    if options.scheme == "baseline" and (depth > 1 or options.stragglers):
        raise InvalidInput("'baseline' has depth 1 and tolerates no stragglers; see 'replicated'")
    return options


@dataclass(frozen=True)
class Planner:
    """Lists and prices the plans for one workload on one cluster."""

    workload: Workload
    model: CostModel
    # Each worker's free memory, the largest first.
    room: Sequence[float]
    max_depth: int
    hedging: bool = True

    def compare(self, options: PlanOptions, others: bool = False) -> Comparison:
        """The candidates, the winner first. `others` adds the baseline, for reference."""
        if (options.workers or 0) > len(self.room):
            lack = f"the plan needs {options.workers} workers, and there are {len(self.room)}"
            raise PlanRefused(f"{lack}; {self._nearest(options, options.depth)}")
        candidates = self._candidates(options)
        if not any(candidate.fits for candidate in candidates):
            candidates = self._hopeful(candidates, options)
        fitting = [candidate for candidate in candidates if candidate.fits]
        if not fitting:
            raise PlanRefused(self._refusal(options, [c.plan for c in candidates]))
        fastest = min(candidate.seconds for candidate in fitting)
        close = [candidate for candidate in fitting if candidate.seconds <= TIE * fastest]
        winner = min(close, key=lambda c: (c.plan.shard_bytes, c.seconds))
        if others and all(candidate.plan.scheme != "baseline" for candidate in candidates):
            reference = PlanOptions("baseline", iterations=options.iterations)
            candidates += [replace(c, fits=False) for c in self._candidates(reference)]
        rest = sorted((c for c in candidates if c is not winner), key=lambda c: c.seconds)
        return Comparison((winner, *rest), _reason(winner, rest), self.model)

    def _candidates(self, options: PlanOptions) -> list[Candidate]:
        stragglers = self._stragglers(options)
        found: dict[Plan, Candidate] = {}

        def consider(workers: int) -> bool:
            """Tell whether some plan fits on just so many."""
            fits = False
            for layouts in self._families(options, workers, stragglers):
                if layout := self._first_fitting(layouts, options):
                    fits |= self._fits(layout.plan, options)
                    # With one copy, `replicated` is `baseline` under another name.
                    key = replace(layout.plan, scheme="")
                    if key not in found or layout.plan.scheme == "baseline":
                        found[key] = self.price(layout, options)
            return fits

        most, *fewer = self._counts(options, stragglers)
        if not consider(most):
            any(map(consider, self._roomier(most, stragglers)))
        for workers in fewer:
            consider(workers)
        order = list(SCHEMES)
        return sorted(found.values(), key=lambda c: (order.index(c.plan.scheme), c.plan.depth))

    def _hopeful(self, candidates: list[Candidate], options: PlanOptions) -> list[Candidate]:
        """Let the smallest shards be tried, if only the error of their estimate rules them out."""
        most = options.workers or len(self.room)
        possible = [each for each in candidates if each.plan.workers <= most]
        if closest := min(possible, key=lambda each: each.plan.shard_bytes, default=None):
            plan, room = closest.plan, int(self._room_for(closest.plan, options))
            if self.workload.at_best * plan.shard_bytes <= room:
                plan = replace(plan, shard_bytes=room, total_shard_bytes=room * plan.workers)
                hope = replace(closest, plan=plan, fits=True)
                return [hope if each is closest else each for each in candidates]
        return candidates

    def _families(
        self, options: PlanOptions, workers: int, stragglers: int
    ) -> Iterator[Iterable[Layout]]:
        """For each scheme and depth, its layouts, the best first."""
        shape = self.workload.shape
        if self.workload.own_layouts:
            yield self.workload.own_layouts(options, workers, stragglers)
            return
        for scheme in SCHEMES if options.scheme == "auto" else [options.scheme]:
            # Adding blocks adds their patterns, so the code would make a sparse matrix dense.
            if not (options.scheme == "auto" and scheme == "polylin" and shape.sparse):
                for depth in self._depths(options):
                    yield SCHEMES[scheme].layouts(shape, options, depth, workers, stragglers)

    def _first_fitting(self, layouts: Iterable[Layout], options: PlanOptions) -> Layout | None:
        """Or else the one that comes closest."""
        tried = []
        for layout in layouts:
            checkpoint()
            if self._fits(layout.plan, options):
                return layout
            tried.append(layout)
        return min(tried, key=lambda layout: layout.plan.shard_bytes, default=None)

    def _stragglers(self, options: PlanOptions) -> int:
        if options.stragglers is not None:
            return options.stragglers
        return int(options.scheme != "baseline" and (options.workers or len(self.room)) > 1)

    def _depths(self, options: PlanOptions) -> list[int]:
        if options.depth or ((options.parts or 1) > 1 and not self.workload.shape.sparse):
            return [options.depth or 1]
        if steps := options.iterations:
            # Only the shallowest depth for each number of rounds is worth having.
            limit = min(steps, self.max_depth)
            depths = {1, limit, *(depth for depth in DEPTHS if depth < limit)}
            return sorted({math.ceil(steps / math.ceil(steps / depth)) for depth in depths})
        return [depth for depth in DEPTHS if depth <= min(self.workload.deepest, self.max_depth)]

    def _counts(self, options: PlanOptions, stragglers: int) -> Iterator[int]:
        """Numbers of slots to try. Only `auto` leaves workers as spares unasked."""
        most = options.workers or len(self.room)
        yield most
        count = 1
        while options.scheme == "auto" and count <= most:
            yield from (
                n for n in (count * (stragglers + 1), 2 * count - 1 + stragglers) if n < most
            )
            count *= 2

    def _roomier(self, most: int, stragglers: int) -> Iterator[int]:
        """Numbers of slots that leave out the workers with the least room."""
        least = self.room[most - 1]
        for count in range(most - 1, stragglers, -1):
            if self.room[count - 1] > ROOMIER * least:
                least = self.room[count - 1]
                yield count

    def _fits(self, plan: Plan, options: PlanOptions) -> bool:
        if plan.workers > min(len(self.room), options.workers or MAX_WORKERS):
            return False
        return plan.shard_bytes <= self._room_for(plan, options)

    def _room_for(self, plan: Plan, options: PlanOptions) -> float:
        return min(self.room[plan.workers - 1], options.max_shard_bytes or math.inf)

    def price(self, layout: Layout, options: PlanOptions) -> Candidate:
        plan = layout.plan
        fits = self._fits(plan, options)
        hedged = self.hedging and hedging_pays(self.model, layout)
        asked = layout.fewest if hedged else plan.workers
        cost = round_cost(self.model, layout, asked)
        if options.iterations:
            rounds = math.ceil(options.iterations / plan.depth)
            full_rounds = options.iterations / plan.depth
        else:
            full_rounds = rounds = self.workload.rounds(plan.depth) * layout.stages
        communication, compute = rounds * cost.communication, full_rounds * cost.compute_rate
        master = rounds * cost.master + layout.master_work / self.model.compute_rate
        traffic = rounds * layout.traffic
        return Candidate(
            plan, rounds, traffic, communication, compute, fits, asked * traffic, master
        )

    def _refusal(self, options: PlanOptions, plans: list[Plan]) -> str:
        have = min(len(self.room), options.workers or MAX_WORKERS)
        if not plans:
            return "the method has no plan that meets the request"
        plan = min(plans, key=lambda plan: (max(plan.workers, have), plan.shard_bytes))
        wanted = f"{plan.scheme} at depth {plan.depth} with {plan.layout}"
        if plan.workers > have:
            lack = (
                f"{wanted} needs {plan.workers} workers (a threshold of {plan.threshold}, and "
                f"{plan.stragglers} to spare), and there are {have}"
            )
        else:
            lack = (
                f"{wanted} needs {format_bytes(plan.shard_bytes)} on each of {plan.workers} "
                f"workers, and there is room for {format_bytes(self._room_for(plan, options))}"
            )
        return f"{lack}; {self._nearest(options, plan.depth)}"

    def _nearest(self, options: PlanOptions, depth: int | None) -> str:
        for relaxed in self._relaxations(options, depth):
            if fitting := [c for c in self._candidates(relaxed) if c.fits]:
                nearest = min(fitting, key=lambda candidate: candidate.seconds).plan
                return f"the nearest plan that fits is {nearest}"
        return "no plan fits, so add workers or memory, or drop a system"

    def _relaxations(self, options: PlanOptions, depth: int | None) -> Iterator[PlanOptions]:
        stragglers = min(self._stragglers(options), len(self.room) - 1)
        options = replace(options, splits=(), parts=None, workers=None, stragglers=stragglers)
        yield replace(options, depth=depth)
        for shallower in reversed(DEPTHS):
            if shallower < (depth or 1):
                yield replace(options, depth=shallower)
        for fewer in sorted({stragglers, stragglers // 2, 0}, reverse=True):
            yield replace(options, scheme="auto", depth=1, stragglers=fewer)


def layout_of(shape: Shape, plan: Plan) -> Layout:
    """The costs of a plan that was chosen earlier."""
    options = PlanOptions(plan.scheme, plan.depth, splits=plan.splits, parts=plan.parts or None)
    layouts = SCHEMES[plan.scheme].layouts
    return next(layouts(shape, options, plan.depth, plan.workers, plan.stragglers))


def _reason(winner: Candidate, rest: list[Candidate]) -> str:
    def name(candidate: Candidate) -> str:
        plan = candidate.plan
        return f"{plan.scheme} at depth {plan.depth} with {plan.layout}"

    reason = f"{name(winner)} is predicted to take {format_seconds(winner.seconds)}"
    rival = next((candidate for candidate in rest if candidate.fits), None)
    if rival is None:
        return f"{reason}, and is the only plan that meets the request"
    if rival.seconds <= winner.seconds:
        return f"{reason}; {name(rival)} is about as fast, but its shards are no smaller"
    extras = {
        "communicating": rival.communication_seconds - winner.communication_seconds,
        "computing": rival.compute_seconds - winner.compute_seconds,
        "at the master": rival.master_seconds - winner.master_seconds,
    }
    cause = max(extras, key=extras.__getitem__)
    extra = format_seconds(extras[cause])
    return f"{reason}; the next best, {name(rival)}, spends {extra} more {cause}"
