"""Running one solve's rounds on the workers."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from polylin_common.arrays import Array, ArraySpec
from polylin_common.errors import NotEnoughWorkers, Unavailable
from polylin_common.schemes.base import Decoder, Layout, Scheme
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.cluster.outbox import Order, Ticket
from polylin_master.cluster.pace import par_for
from polylin_master.cluster.placement import Placement
from polylin_master.drivers import Advance
from polylin_master.metrics import Metrics
from polylin_master.planning.cost import hedging_pays, round_cost
from polylin_master.rounds.check import Projection, RoundCheck
from polylin_master.rounds.hedge import Hedge
from polylin_master.rounds.quorum import Quorum, tolerable_amplification
from polylin_master.threads import compute

MAX_TRACED_ROUNDS = 2000

Notify = Callable[[Ticket], None]

_ids = itertools.count(1)


class PlanChanged(Exception):
    """The system was planned again or dropped while a solve was using it."""


@dataclass
class Deployment:
    """One plan in service: its slots, and what its solves share."""

    placement: Placement
    layout: Layout
    check: RoundCheck
    may_hedge: bool
    hedge: Hedge = field(default_factory=Hedge)
    predicted_seconds: float = 0.0
    measured_seconds: float = 0.0


class Exchange:
    def __init__(
        self,
        deployment: Deployment,
        cluster: Cluster,
        metrics: Metrics,
        rtol: float,
        alone: Callable[[], bool],
        trace: list[list[float]] | None = None,
    ) -> None:
        """`alone` tells that no other solve runs. `trace` collects each round's reply times."""
        self._deployment, self._cluster, self._metrics = deployment, cluster, metrics
        self._placement = deployment.placement
        self._scheme = deployment.placement.scheme
        self._last_resort = tolerable_amplification(rtol)
        self._alone, self._trace = alone, trace
        self._model = cluster.model
        self._hedging = deployment.may_hedge and hedging_pays(self._model, deployment.layout)
        self._orders: dict[int, Order] = {}
        self._solve = next(_ids)
        self._wake = asyncio.Event()
        self._used: set[Link] = set()
        # The current round.
        self._asked: dict[int, tuple[Link, Ticket]] = {}
        self._overdue: set[int] = set()
        self._par = math.inf
        self._placement.watchers.add(self._wake)

    def close(self) -> None:
        self._placement.watchers.discard(self._wake)
        for link in self._used:
            link.finish(self._solve)

    async def advance(self, advance: Advance) -> Array:
        """Run one round. This waits for as long as workers are missing; cancel it to give up."""
        check, steps = self._deployment.check, len(advance.weights)
        projection = check.known(advance.weights) or await asyncio.to_thread(
            check.project, advance.weights
        )
        start = time.monotonic()
        self._asked, self._par, quorum = {}, math.inf, Quorum(self._scheme, steps)
        times = [float("nan")] * self._scheme.plan.workers
        if self._trace is not None and len(self._trace) < MAX_TRACED_ROUNDS:
            self._trace.append(times)
        kind = (steps, advance.x.shape[1])
        notify = partial(self._answered, quorum, times)
        wave, timer = self._first_wave(kind, quorum)
        try:
            while True:
                if self._placement.retired:
                    raise PlanChanged
                self._wake.clear()
                self._ask(advance, quorum, wave, notify)
                if decoder := self._decoder(quorum, everyone_asked=not wave):
                    x = await self._decode(advance, quorum, decoder, projection)
                    if x is not None:
                        self._account(kind, decoder, time.monotonic() - start)
                        return x
                    wave.clear()
                elif wave and not self._pending():
                    wave.clear()
                else:
                    await self._wake.wait()
        finally:
            if timer:
                timer.cancel()
            for link, ticket in self._asked.values():
                link.abandon(ticket)

    def stuck(self) -> NotEnoughWorkers:
        """The error for a round that outlasted the timeout."""
        plan = self._scheme.plan
        answered = sum(ticket.reply is not None for _, ticket in self._asked.values())
        silent = ", ".join(link.address for link in self._pending()[:8])
        cause = self._placement.shortfall or (
            f"{answered} of {plan.workers} workers replied, and a round needs {plan.threshold}"
            + (f"; nothing came from {silent}" if silent else "")
        )
        return NotEnoughWorkers(f"the timeout passed: {cause}")

    def _first_wave(
        self, kind: object, quorum: Quorum
    ) -> tuple[set[int], asyncio.TimerHandle | None]:
        """The only slots to ask for now. The set is emptied when it is time to ask everyone."""
        self._overdue = set()
        first = self._deployment.hedge.first_wave(kind) if self._hedging else None
        if first is None:
            return set(), None
        wave, serving = set(first[0]), self._placement.serving
        if any(slot not in serving or serving[slot].behind for slot in wave):
            return set(), None

        def widen() -> None:
            self._overdue = wave - quorum.replies.keys()
            wave.clear()
            self._wake.set()

        return wave, asyncio.get_running_loop().call_later(first[1], widen)

    def _next_wave(self, decoder: Decoder, steps: int) -> tuple[int, ...]:
        """Whoever decoded this round, but not one that was overdue and merely beat its stand-in."""
        if self._overdue.intersection(decoder.slots):
            others = frozenset(self._placement.serving.keys() - self._overdue)
            if self._scheme.redundancy(others, steps) >= 0:
                return self._scheme.decoder(others, steps).slots
        return decoder.slots

    def _ask(self, advance: Advance, quorum: Quorum, wave: set[int], notify: Notify) -> None:
        """Give a task to each slot whose present worker has none."""
        serving = self._placement.serving
        for slot, (link, ticket) in list(self._asked.items()):
            if slot not in quorum.replies and (
                ticket.void or serving.get(slot) is not link or not link.usable
            ):
                link.abandon(ticket)
                del self._asked[slot]
        for slot in wave or serving:
            if slot not in self._asked and (worker := serving.get(slot)):
                order = self._order(slot, advance)
                if worker.usable and order.shard in worker.shards:
                    ticket = Ticket(order, next(_ids), advance.x, notify, par=self._par)
                    self._asked[slot] = (worker, ticket)
                    self._used.add(worker)
                    worker.submit(ticket)

    def _order(self, slot: int, advance: Advance) -> Order:
        order, columns = self._orders.get(slot), advance.x.shape[1]
        wanted = (advance.weights, advance.source, columns)
        if order is None or (order.weights, order.source, order.expected.shape[1]) != wanted:
            shape = (self._scheme.reply_rows(slot, len(advance.weights)), columns)
            order = self._orders[slot] = Order(
                self._solve,
                slot,
                self._placement.shard_name(slot),
                advance.weights,
                advance.source,
                ArraySpec("x", advance.x.dtype.name, shape),
                partial(_arrays, self._scheme),
            )
        return order

    def _answered(self, quorum: Quorum, times: list[float], ticket: Ticket) -> None:
        slot = ticket.order.slot
        if ticket.latency:
            times[slot] = ticket.latency
        if ticket.abandoned:
            return
        if ticket.reply is not None:
            quorum.add(slot, ticket.reply)
        if self._par == math.inf and 2 * len(quorum.replies) >= quorum.fewest:
            self._par = par_for(ticket.latency)
            for _, other in self._asked.values():
                other.par = self._par
        if len(quorum.replies) >= quorum.fewest or not self._pending():
            self._wake.set()

    def _pending(self) -> list[Link]:
        return [
            x for x, ticket in self._asked.values() if ticket.reply is None and not ticket.error
        ]

    def _decoder(self, quorum: Quorum, everyone_asked: bool) -> Decoder | None:
        decoder = quorum.decoder()
        if decoder or not everyone_asked or self._pending() or self._placement.transfers:
            return decoder
        # No further reply can come.
        if decoder := quorum.best():
            if decoder.amplification <= self._last_resort:
                return decoder
            raise NotEnoughWorkers(
                f"the {len(decoder.slots)} workers that remain would magnify rounding errors "
                f"{decoder.amplification:.0e} times, too much for this tolerance; bring workers "
                "back, loosen rtol, or plan the system again"
            )
        for _, ticket in self._asked.values():
            if ticket.error:
                raise Unavailable(ticket.error)
        return None

    async def _decode(
        self, advance: Advance, quorum: Quorum, decoder: Decoder, projection: Projection
    ) -> Array | None:
        """The result of the round; None if a reply was wrong, which is then thrown out."""
        check, replies = self._deployment.check, {s: quorum.replies[s] for s in decoder.slots}

        def decode() -> tuple[Array, bool]:
            x = decoder.decode(replies)
            return x, check.passes(projection, advance, x, decoder.amplification)

        start = time.monotonic()
        x, passed = await compute(sum(reply.nbytes for reply in replies.values()), decode)
        self._metrics.decode_seconds.observe(time.monotonic() - start)
        if passed:
            return x
        self._metrics.audits.inc()
        faults = await asyncio.to_thread(check.audit, projection, self._scheme, advance, replies)
        for slot, kind in faults.items():
            del quorum.replies[slot]
            wrong = "NaN or infinity" if kind == "not_finite" else "wrong numbers"
            self._asked[slot][0].accuse(kind, f"it replied with {wrong}")
        return None if faults else x

    def _account(self, kind: tuple[int, int], decoder: Decoder, seconds: float) -> None:
        metrics, deployment, now = self._metrics, self._deployment, time.monotonic()
        for slot, (link, ticket) in self._asked.items():
            if ticket.reply is not None:
                link.pace.observe(ticket.latency, ticket.par, now)
                metrics.replies["used" if slot in decoder.slots else "late"].inc()
        metrics.rounds[self._scheme.plan.scheme].inc()
        metrics.iterations.inc(kind[0])
        metrics.round_seconds.observe(seconds)
        metrics.amplification.observe(decoder.amplification)
        if self._hedging:
            deployment.hedge.learn(kind, self._next_wave(decoder, kind[0]), seconds)
        cost = round_cost(self._model, deployment.layout, len(self._asked), *kind)
        weight = 0.1 if deployment.measured_seconds else 1.0
        deployment.predicted_seconds += weight * (cost.total - deployment.predicted_seconds)
        deployment.measured_seconds += weight * (seconds - deployment.measured_seconds)
        if kind[1] == 1 and self._alone():
            self._model = self._cluster.calibration.observe(self._model, cost, seconds)


def _arrays(scheme: Scheme, order: Order, x: Array, with_source: bool) -> dict[str, Array]:
    arrays = {"x": scheme.x_for(order.slot, x, len(order.weights))}
    if with_source and order.source:
        arrays[order.source.name] = scheme.source_for(order.slot, order.source)
    return arrays
