"""Running one job: set-up, warm-up, interleaved samples, and a check of every answer."""

import os
import random
import re
import statistics
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from benchmarks import conditions
from benchmarks.checks import Check, WrongAnswer
from benchmarks.conditions import QUIET, Condition
from benchmarks.contender import CannotFinish, Contender, Missing
from benchmarks.processes import Children
from benchmarks.quotas import Quotas
from benchmarks.results import Row, Rows

T = TypeVar("T")

PASSES = 9
# Seconds of samples for one contender in one race; a slower one sits out some passes.
BUDGET = 3.0
# Late workers finish and BLAS threads stop spinning before the next sample starts.
SETTLE = 0.05


@dataclass(frozen=True)
class Options:
    quick: bool = False
    # Exactly this many samples of everything, however long they take.
    repeats: int | None = None
    contenders: str = ""
    conditions: Sequence[str] = tuple(conditions.NAMES)
    problems: str = ""


class Bench(Children):
    """What a job works with. Its processes and files go when the block ends."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options = options
        self.rows: list[Row] = []
        self.scratch = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bench-")))
        # Entered before any process is started, so that its groups are empty when it ends.
        self.quotas = self.enter_context(Quotas())
        self._set_up: dict[Contender, Exception | None] = {}
        self._order = random.Random(0)

    def size(self, full: T, quick: T) -> T:
        return quick if self.options.quick else full

    def wants(self, condition: Condition) -> bool:
        return condition.name in self.options.conditions

    def wants_problem(self, case: str) -> bool:
        return bool(re.search(self.options.problems, case, re.I))

    def wants_contender(self, name: str) -> bool:
        return bool(re.search(self.options.contenders, name, re.I))

    def data(self, name: str) -> Path | None:
        """A public matrix or graph. Without it, the case is recorded as skipped."""
        folder = os.environ.get("POLYLIN_TEST_DATA")
        if folder and (path := Path(folder, name)).exists():
            return path
        note = f"set POLYLIN_TEST_DATA to a folder with {name}"
        self.record(Row(Path(name).stem, QUIET.name, "all", status="skipped", note=note))
        return None

    def record(self, row: Row) -> None:
        self.rows.append(row)
        solves = sum(row.counts) or len(row.seconds)
        outcome = f"{row.time * 1e3:9.1f} ms x{solves:<4}" if row.time else row.status
        detail = row.note or row.facts.get("plan", "")
        print(f"  {row.case:<22} {row.condition:<8} {row.contender:<32} {outcome} {detail}")

    def prepare(self, field: Sequence[Contender], condition: Condition = QUIET) -> list[Contender]:
        """Set up, once each, the contenders that were asked for, and return them."""
        chosen = [each for each in field if self.wants_contender(each.name)]
        for each in chosen:
            if each in self._set_up:
                continue
            self._set_up[each] = None
            try:
                with condition.applied(each.pids() if each.adapts else []):
                    start = time.perf_counter()
                    each.set_up()
                    each.facts.setdefault("set_up_seconds", time.perf_counter() - start)
            except (CannotFinish, Missing) as reason:
                self._set_up[each] = reason
        return chosen

    def row_for(self, case: str, contender: Contender, condition: str) -> Row:
        """An empty row for a prepared contender, or one that tells why its set-up failed."""
        row = Row(case, condition, contender.name, contender.family)
        if reason := self._set_up[contender]:
            give_up(row, reason)
        return row

    def race(
        self, case: str, field: Sequence[Contender], check: Check, condition: Condition = QUIET
    ) -> Rows:
        """Time the contenders in turns, so that a drift of the machine falls on all alike."""
        if not (self.wants(condition) and self.wants_problem(case)):
            return Rows()
        chosen = self.prepare(field, condition)
        rows = {each: self.row_for(case, each, condition.name) for each in chosen}
        for each, row in rows.items():
            if row.status == "ok" and (each.adapts or not each.warm):
                _sample(each, row, check, condition)
                row.seconds.clear()
                each.warm = True

        passes = self.options.repeats or self.size(PASSES, 2)
        for done in range(passes):
            for each in self._order.sample(chosen, len(chosen)):
                row = rows[each]
                due = self.options.repeats or _due(row, Rows(rows.values()), (done + 1) / passes)
                if due and row.status == "ok":
                    _sample(each, row, check, condition)
        for row in rows.values():
            self.record(row)
        return Rows(rows.values())


def _due(row: Row, rivals: Rows, progress: float) -> bool:
    """Spend the time where it sharpens a ratio: not on variants that have clearly lost."""
    if len(row.seconds) < 2:
        return True
    if row.family and min(row.seconds) > 1.5 * rivals.median(row.family):
        return False
    if len(row.seconds) < 3:
        return statistics.mean(row.seconds) < BUDGET
    return sum(row.seconds) < BUDGET * progress


def _sample(contender: Contender, row: Row, check: Check, condition: Condition) -> None:
    try:
        with contender.awake():
            pids = contender.pids() if condition.victim else []
            time.sleep(SETTLE)
            with condition.applied(pids):
                start = time.perf_counter()
                solved = contender.solve(condition.limit)
                seconds = time.perf_counter() - start
            error = check(contender.answer(solved))
    except CannotFinish as reason:
        give_up(row, reason)
    except WrongAnswer as wrong:
        raise WrongAnswer(f"{row.contender} on {row.case}, {row.condition}: {wrong}") from None
    else:
        row.seconds.append(round(seconds, 6))
        row.facts |= contender.facts | {"error": max(error, row.facts.get("error", 0))}


def give_up(row: Row, reason: Exception) -> None:
    row.status = "skipped" if isinstance(reason, Missing) else "cannot finish"
    row.note = str(reason)
    # The samples that did finish would flatter it.
    row.seconds.clear()
    row.counts.clear()
