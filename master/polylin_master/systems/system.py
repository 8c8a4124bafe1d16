"""A registered system, and the plans that it has in service."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from polylin_common.records import SystemInfo
from polylin_master.cluster.placement import Placement
from polylin_master.gate import Admission
from polylin_master.problems import Problem
from polylin_master.rounds.deployment import Deployment
from polylin_master.systems.live_plan import LivePlan, memory_of
from polylin_master.systems.record import Record
from polylin_master.systems.store import Entry

# A leased system waits this long for its client, after Preprocess or a restart of the master.
RETURN_SECONDS = 8.0
MADE_WAY = "its plan has made way for another, until it is needed"


class Need(NamedTuple):
    """What a solve asks of a plan."""

    transposed: bool = False
    plain_steps: bool = False


# The need that a system's stored plan meets.
STORED = Need()


class Opened(NamedTuple):
    """The record and the stored plan of a system that has been opened."""

    record: Record
    plan: LivePlan


@dataclass(eq=False)
class Tenancy:
    """The calls that keep a system if it is leased, and when it lapses if there are none.

    An update makes a new `System`, which takes the old one's tenancy over.
    """

    holders: int = 0
    lapses_at: float = field(default_factory=lambda: time.monotonic() + RETURN_SECONDS)


@dataclass(eq=False)
class System:
    """One matrix under one name: its folder, its record and its plans."""

    name: str
    entry: Entry
    # None where the manifest is damaged.
    record: Record | None = None
    # The stored plan, once the system is open, and any extra ones. `extras.py` explains those.
    plans: dict[Need, LivePlan] = field(default_factory=dict)
    # The tasks that are making a plan or setting it up. Each ends with its error, or None.
    preparing: dict[Need, asyncio.Task[Exception | None]] = field(default_factory=dict)
    damage: str = ""
    # Held while one plan waits for another to give up its memory.
    making_room: asyncio.Lock = field(default_factory=asyncio.Lock)
    # The calls that are building a plan in the room of its present ones. New solves wait for them.
    making_way_for: set[Admission] = field(default_factory=set)
    # The calls that are using it, and when the last of those ended.
    calls: int = 0
    used_at: float = 0.0
    # True once a call has asked for it. After a restart, such systems are read from disk first.
    asked_for: bool = False
    # Once it has been replaced: when it last had the workers to answer.
    answered_at: float = 0.0
    made_at: float = field(default_factory=time.monotonic)
    tenancy: Tenancy = field(default_factory=Tenancy)
    # Why the master could not plan it again by itself.
    repair_failure: str = ""
    # Of the matrix of its plain steps, once they have been computed.
    norms: dict[str, float] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return (self.record and self.record.id) or self.entry.folder.name

    @property
    def main(self) -> LivePlan | None:
        """The stored plan, or None until the system is open."""
        return self.plans.get(STORED)

    @property
    def opened(self) -> Opened:
        assert self.record
        return Opened(self.record, self.plans[STORED])

    @property
    def problem(self) -> Problem:
        return self.plans[STORED].method.problem

    @property
    def nbytes(self) -> int:
        return memory_of(self.plans.values())

    @property
    def deployments(self) -> list[Deployment]:
        """Those of its extra plans, and last that of the stored one."""
        return list(dict.fromkeys(plan.deployment for plan in self.plans.values()))[::-1]

    @property
    def placements(self) -> list[Placement]:
        return [deployment.placement for deployment in self.deployments]

    def forget(self, need: Need) -> None:
        """Let go of an extra plan. The next solve that needs it makes it again."""
        if (placement := self.plans.pop(need).placement) not in self.placements:
            placement.retire()
        if task := self.preparing.get(need):
            # It would put the plan back.
            task.cancel()

    def retire(self) -> None:
        for placement in self.placements:
            placement.retire()
        for task in self.preparing.values():
            task.cancel()

    def info(self) -> SystemInfo:
        if self.main is None:
            state = "damaged" if self.damage else "opening"
            return SystemInfo(self.name, state, self.damage, id=self.id, leased=self.entry.leased)
        (record, main), problem = self.opened, self.problem
        present = [each for each in self.placements if not each.evicted]
        placement = present[-1] if present else main.placement
        filled, redundancy = len(placement.serving), placement.redundancy
        state = "ready" if filled == placement.scheme.plan.workers else "degraded"
        return SystemInfo(
            self.name,
            "unavailable" if redundancy < 0 else state,
            MADE_WAY if main.placement.evicted else self.repair_failure,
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
            idle_seconds=0.0 if self.calls else time.monotonic() - max(self.used_at, self.made_at),
        )
