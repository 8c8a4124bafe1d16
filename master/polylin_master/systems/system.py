"""A registered system, and the plans that it has in service."""

import asyncio
from dataclasses import dataclass, field
from typing import NamedTuple

from polylin_common.records import SystemInfo
from polylin_master.problems import Problem
from polylin_master.rounds.deployment import Deployment
from polylin_master.systems.record import Record
from polylin_master.systems.store import Entry


class Need(NamedTuple):
    """What a solve asks of a plan."""

    transposed: bool = False
    plain_steps: bool = False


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

    @property
    def opened(self) -> tuple[Record, Deployment]:
        assert self.record and self.main
        return self.record, self.main

    @property
    def problem(self) -> Problem:
        return self.opened[1].method.problem

    @property
    def extra_deployments(self) -> list[Deployment]:
        done = [task for task in self.extras.values() if task.done() and not task.cancelled()]
        return [t.result() for t in done if not t.exception() and t.result() is not self.main]

    @property
    def deployments(self) -> list[Deployment]:
        return self.extra_deployments + ([self.main] if self.main else [])

    def retire(self) -> None:
        for deployment in self.deployments:
            deployment.placement.retire()
        for task in self.extras.values():
            task.cancel()
        self.extras.clear()

    def info(self) -> SystemInfo:
        if self.main is None:
            return SystemInfo(self.name, "damaged" if self.damage else "opening", self.damage)
        (record, main), problem = self.opened, self.problem
        present = [each for each in self.deployments if not each.placement.evicted]
        placement = (present[-1] if present else main).placement
        filled, redundancy = len(placement.serving), placement.redundancy
        state = "ready" if filled == placement.scheme.plan.workers else "degraded"
        return SystemInfo(
            self.name,
            "unavailable" if redundancy < 0 else state,
            "its plan has made way for another, until it is needed" * main.placement.evicted,
            problem=record.problem,
            rows=problem.rows,
            columns=problem.columns,
            dtype=problem.dtype.name,
            plan=record.plan,
            filled_slots=filled,
            redundancy=redundancy,
            reason=record.reason,
        )
