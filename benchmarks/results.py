"""What a run records, and the ratios drawn from it."""

import json
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal


@dataclass
class Row:
    """One contender on one case under one condition."""

    case: str
    condition: str
    contender: str
    # Variants of which only the best counts, such as PETSc's rank counts.
    family: str = ""
    status: Literal["ok", "cannot finish", "skipped"] = "ok"
    note: str = ""
    seconds: list[float] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    # For solves timed back to back: each of `seconds` is the mean of so many.
    counts: list[int] = field(default_factory=list)

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.seconds, self.counts or None) if self.seconds else None

    @property
    def time(self) -> float | None:
        """What ratios compare: the mean of solves back to back, or else the median."""
        return self.mean if self.counts else self.median

    @property
    def median(self) -> float | None:
        return statistics.median(self.seconds) if self.seconds else None

    @property
    def tail(self) -> float | None:
        """The 95th percentile by nearest rank, so always a time that was measured."""
        count = len(self.seconds)
        return sorted(self.seconds)[math.ceil(0.95 * count) - 1] if count else None


class Rows:
    """The rows of one run of one job."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._rows = list(rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def where(self, **wanted: str) -> "Rows":
        return Rows(row for row in self if all(getattr(row, k) == v for k, v in wanted.items()))

    def distinct(self, name: str) -> list[str]:
        return list(dict.fromkeys(getattr(row, name) for row in self))

    def best(self, name: str) -> Row | None:
        """The fastest row of that contender or family; a failed one only if all failed."""
        named = [row for row in self if name in (row.contender, row.family)]
        return min(named, key=lambda row: row.time or math.inf, default=None)

    def median(self, name: str) -> float | None:
        row = self.best(name)
        return row.median if row else None

    def time(self, name: str) -> float | None:
        row = self.best(name)
        return row.time if row else None

    def fact(self, name: str, key: str) -> Any:
        row = self.best(name)
        return row.facts.get(key) if row and row.status == "ok" else None

    def ratio(self, name: str, other: str) -> float | None:
        return divide(self.time(name), self.time(other))


def divide(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top is not None and bottom else None


def geometric_mean(ratios: Sequence[float | None]) -> float | None:
    """None if any is missing, since leaving out a failure would flatter whoever failed."""
    return statistics.geometric_mean(ratios) if ratios and all(ratios) else None


@dataclass(frozen=True)
class Target:
    """A figure that the project aims at, with what was measured."""

    job: str
    measure: str
    value: float | None
    sense: Literal["at least", "at most"]
    bound: float
    unit: str = "x"
    # Meeting this one instead is as good.
    alternative: "Target | None" = None

    @property
    def verdict(self) -> str:
        if self.alternative and self.alternative.verdict == "met":
            return "met"
        if self.value is None:
            return "not measured"
        met = self.value >= self.bound if self.sense == "at least" else self.value <= self.bound
        return "met" if met else "missed"


def load(path: Path) -> dict[str, Any]:
    """The last run of each job, by name."""
    return json.loads(path.read_text()) if path.exists() else {}


def rows_of(run: dict[str, Any]) -> Rows:
    stored = Row.__dataclass_fields__
    return Rows(
        Row(**{key: row[key] for key in stored if key in row}) for row in run.get("rows", ())
    )


def merge(path: Path, job: str, rows: Iterable[Row], about: dict[str, Any]) -> None:
    """Replace the job's rows as a whole, so that no ratio mixes two runs."""
    listed = [asdict(row) | {"median": row.median, "tail": row.tail} for row in rows]
    runs = load(path) | {job: about | {"rows": listed}}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(runs, indent=1) + "\n")
