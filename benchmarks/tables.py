"""Rows as Markdown."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from benchmarks.results import Row, Rows
from polylin_common.units import format_seconds

Column = tuple[str, Callable[[Row], str]]


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    body = list(lines)
    every = [header, ["---"] * len(header), *body] if body else []
    return "\n".join(f"| {' | '.join(cells)} |" for cells in every)


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3g}"


def factor(ratio: float | None) -> str:
    return f"{number(ratio)}x" if ratio else ""


def timing(row: Row | None) -> str:
    if row is None:
        return ""
    if row.status != "ok":
        return f"skipped: `{row.note}`" if row.status == "skipped" else row.status
    if row.counts:
        return number(row.mean * 1e3)
    return f"{number(row.median * 1e3)} ({number(row.tail * 1e3)})"


def fact(title: str, key: str, show: Callable[[Any], str] = str) -> Column:
    return title, lambda row: show(row.facts[key]) if key in row.facts else ""


TIME: Column = ("ms: median (tail)", timing)
MEAN: Column = ("ms: mean", timing)
METHOD = fact("method", "method")
PLAN = fact("plan", "plan")
ROUNDS = fact("rounds", "rounds")
# Below a millisecond, a contender simply has no set-up.
SET_UP = fact("set-up", "set_up_seconds", lambda s: format_seconds(s) if s >= 1e-3 else "")


def listing(rows: Rows, *columns: Column) -> str:
    """One line for each row, naming each case once."""
    lines, last = [], None
    for row in rows:
        case = row.case if row.case != last else ""
        lines.append([case, row.contender, *(cell(row) for _, cell in columns)])
        last = row.case
    return table(["case", "contender", *(title for title, _ in columns)], lines)


def by_condition(rows: Rows, title: str) -> str:
    """Contenders down and conditions across, then the plans that `auto` chose."""
    conditions = rows.distinct("condition")
    times = [
        [name, *(timing(rows.where(condition=each).best(name)) for each in conditions)]
        for name in rows.distinct("contender")
    ]
    plans = [[row.condition, PLAN[1](row)] for row in rows.where(contender="auto")]
    return sections(
        table([f"{title}, ms: median (tail)", *conditions], times),
        table(["condition", "the plan of `auto`"], plans),
    )


def sections(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)
