"""Solves timed back to back, as a time-stepping code would call them."""

import random
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.bench import SETTLE, Bench, give_up
from benchmarks.checks import Check, WrongAnswer
from benchmarks.conditions import QUIET, Condition
from benchmarks.contender import CannotFinish, Contender
from benchmarks.results import Row, Rows

PASSES = 3
# A streak ends with the first solve that takes it past so many seconds, or at so many solves.
SECONDS, QUICK_SECONDS = 1.0, 0.1
MOST_SOLVES = 5_000
# A solve this long spans so many stalls that it is a streak by itself.
LONG = 2.0
# A contender that has been timed for this long sits out the remaining passes.
BUDGET = 8.0
# So does a variant that is this many times slower than the best of its family.
BEATEN = 1.5

_order = random.Random(0)


def race(
    bench: Bench, case: str, field: Sequence[Contender], check: Check, condition: Condition = QUIET
) -> Rows:
    """Time streaks of each contender in turns. Set-up is done once, on a quiet cluster."""
    if not bench.wants(condition):
        return Rows()
    rows = {each: bench.row_for(case, each, condition.name) for each in bench.prepare(field)}
    seconds = bench.size(SECONDS, QUICK_SECONDS)
    for _ in range(bench.options.repeats or bench.size(PASSES, 2)):
        for each in _order.sample(list(rows), len(rows)):
            row = rows[each]
            if row.status == "ok" and (bench.options.repeats or _due(row, Rows(rows.values()))):
                _streak(each, row, check, condition, seconds)
    for each, row in rows.items():
        # One that could not finish still tells how it was set up.
        row.facts = each.facts | row.facts
        bench.record(row)
    return Rows(rows.values())


def _due(row: Row, rivals: Rows) -> bool:
    if not row.seconds:
        return True
    beaten = row.family and min(row.seconds) > BEATEN * rivals.time(row.family)
    return not beaten and row.mean * sum(row.counts) < BUDGET


def _streak(
    contender: Contender, row: Row, check: Check, condition: Condition, seconds: float
) -> None:
    streak = _Streak(contender, condition.limit)
    try:
        with contender.awake():
            if not contender.warm:
                streak.solve()
                contender.warm = True
            pids = contender.pids() if condition.victim else []
            time.sleep(SETTLE)
            with condition.applied(pids):
                # The clock starts as it stops, at the end of a solve. Otherwise a streak would
                # hold more than its share of stalls.
                if (first := streak.solve()) >= LONG:
                    total, count = first, 1
                else:
                    total, count = 0.0, 0
                    while total < seconds and count < MOST_SOLVES:
                        total, count = total + streak.solve(), count + 1
        error = max(check(contender.answer(solved)) for solved in streak.answers)
    except CannotFinish as reason:
        give_up(row, reason)
    except WrongAnswer as wrong:
        raise WrongAnswer(f"{row.contender} on {row.case}, {row.condition}: {wrong}") from None
    else:
        row.seconds.append(round(total / count, 7))
        row.counts.append(count)
        row.facts["error"] = max(error, row.facts.get("error", 0))
        if streak.rounds:
            row.facts["rounds"] = max(streak.rounds, row.facts.get("rounds", 0))


class _Streak:
    """Answers wait to be checked until the end, since a pause would let late workers catch up."""

    def __init__(self, contender: Contender, limit: float) -> None:
        self._contender, self._limit = contender, limit
        self.answers: list[Any] = []
        # The most that any solve took.
        self.rounds = 0

    def solve(self) -> float:
        start = time.perf_counter()
        solved = self._contender.solve(self._limit)
        seconds = time.perf_counter() - start
        # Keeping repeats would make every solve fault in fresh memory for its answer.
        if not any(np.array_equal(solved, kept) for kept in self.answers[-2:]):
            self.answers.append(solved)
        self.rounds = max(self.rounds, self._contender.facts.get("rounds", 0))
        return seconds
