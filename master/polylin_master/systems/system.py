"""A registered system, and the plans that it has in service."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from polylin_common.records import SystemInfo
from polylin_master.problems import Problem
from polylin_master.systems.deployment import Deployment
from polylin_master.systems.footprint import footprint
from polylin_master.systems.record import Record
from polylin_master.systems.store import Entry

# A leased system waits this long for its client, after Preprocess or a restart of the master.
RETURN_SECONDS = 8.0
MADE_WAY = "its plan has made way for another, until it is needed"


class Need(NamedTuple):
    """What a solve asks of a plan."""

    transposed: bool = False
    plain_steps: bool = False


@dataclass
class Tenancy:
    """The calls that keep a system if it is leased, and when it lapses if there are none."""

    holders: int = 0
    lapses_at: float = field(default_factory=lambda: time.monotonic() + RETURN_SECONDS)


@dataclass(eq=False)
class System:
    name: str
    entry: Entry
    # None where the manifest is damaged.
    record: Record | None = None
    # The stored plan; None until the system is open.
    main: Deployment | None = None
    # Plans for what the stored one cannot serve. They are made on first use, and never stored.
    extras: dict[Need, asyncio.Task[Deployment]] = field(default_factory=dict)
    damage: str = ""
    # Held while one plan waits for another to give up its memory, and while planning again.
    making_room: asyncio.Lock = field(default_factory=asyncio.Lock)
    replanning: asyncio.Lock = field(default_factory=asyncio.Lock)
    # The calls that are using it, and whether any has since it was last weighed.
    calls: int = 0
    used: bool = False
    used_at: float = 0.0
    nbytes: int = 0
    tenancy: Tenancy = field(default_factory=Tenancy)
    # Why the master could not plan it again by itself.
    unmended: str = ""
    # Of the matrix of its plain steps, once they have been computed.
    norms: dict[str, float] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return (self.record and self.record.id) or self.entry.folder.name

    @property
    def opened(self) -> tuple[Record, Deployment]:
        assert self.record and self.main
        return self.record, self.main

    @property
    def problem(self) -> Problem:
        return self.opened[1].method.problem

    @property
    def extra_deployments(self) -> list[Deployment]:
        return [each for each in map(_made, self.extras.values()) if each and each is not self.main]

    @property
    def deployments(self) -> list[Deployment]:
        return self.extra_deployments + ([self.main] if self.main else [])

    def weigh(self) -> None:
        self.nbytes, self.used = weight_of(*self.deployments), bool(self.calls)
        self.used_at = time.monotonic()

    def slim(self) -> None:
        """Let go of what the next solve that needs it can make again."""
        for extra in self.extra_deployments:
            self.forget(extra)
        for holder in (self.problem, self.opened[1].method):
            vars(holder).pop("transposed", None)
        self.nbytes, self.used_at = weight_of(*self.deployments), 0.0

    def forget(self, extra: Deployment) -> None:
        extra.placement.retire()
        self.extras = {need: task for need, task in self.extras.items() if _made(task) is not extra}

    def retire(self) -> None:
        for deployment in self.deployments:
            deployment.placement.retire()
        for task in self.extras.values():
            task.cancel()
        self.extras.clear()

    def info(self) -> SystemInfo:
        if self.main is None:
            state = "damaged" if self.damage else "opening"
            return SystemInfo(self.name, state, self.damage, id=self.id, leased=self.entry.leased)
        (record, main), problem = self.opened, self.problem
        present = [each for each in self.deployments if not each.placement.evicted]
        placement = (present[-1] if present else main).placement
        filled, redundancy = len(placement.serving), placement.redundancy
        state = "ready" if filled == placement.scheme.plan.workers else "degraded"
        return SystemInfo(
            self.name,
            "unavailable" if redundancy < 0 else state,
            MADE_WAY if main.placement.evicted else self.unmended,
            problem=record.problem,
            rows=problem.rows,
            columns=problem.columns,
            dtype=problem.dtype.name,
            plan=record.plan,
            filled_slots=filled,
            redundancy=redundancy,
            reason=record.reason,
            id=self.id,
            leased=self.entry.leased,
        )


def _made(task: asyncio.Task[Deployment]) -> Deployment | None:
    return task.result() if task.done() and not (task.cancelled() or task.exception()) else None


def weight_of(*deployments: Deployment) -> int:
    return footprint(*((each.method, each.placement.scheme, each.check) for each in deployments))
