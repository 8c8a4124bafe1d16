"""Bar charts of median times, with a whisker out to the tail."""

from pathlib import Path
from typing import Any

from benchmarks.results import Row, Rows
from benchmarks.tables import number

OURS, OUR_OTHERS, PEERS, INK = "#1f6feb", "#9ec5fe", "#adb5bd", "#24292f"
Panels = dict[str, dict[str, Row | None]]


def _dense(rows: Rows) -> tuple[str, Panels]:
    shown = {
        "PolyLin": "auto",
        "PETSc, best rank count": "PETSc",
        "Dask, best worker count": "Dask",
        "the paper's baseline": "baseline",
    }
    titles = {"quiet": "quiet", "stalls": "random stalls", "slow": "one slow", "dead": "one dead"}
    races = {title: rows.where(case="general", condition=name) for name, title in titles.items()}
    panels = {
        title: {label: race.best(name) for label, name in shown.items()}
        for title, race in races.items()
        if race
    }
    return "24 steps with a dense matrix on 8 workers", panels


def _distant(rows: Rows) -> tuple[str, Panels]:
    shown = ("auto", "auto, 60% cap", "baseline", "depth 1")
    panels = {
        case: {row.contender: row for row in rows.where(case=case) if row.contender in shown}
        for case in rows.distinct("case")
    }
    return "Workers 20 ms away", panels


def _paper(rows: Rows) -> tuple[str, Panels]:
    return "The paper's experiment", {rows.distinct("case")[0]: {r.contender: r for r in rows}}


# For each chart: its panels, and whether they share their labels and their scale.
_CHARTS = {"dense": (_dense, True), "distant": (_distant, False), "paper": (_paper, False)}


def draw(job: str, rows: Rows, folder: Path) -> str:
    """Draw the job's chart, if it has one, and return the Markdown that shows it."""
    if job not in _CHARTS:
        return ""
    import matplotlib
    from matplotlib.figure import Figure

    layout, shared = _CHARTS[job]
    title, panels = layout(rows)
    if not panels:
        return ""
    # A fixed salt and no date, so that the same results give the same file.
    with matplotlib.rc_context({"svg.hashsalt": job, "font.size": 10, "text.color": INK}):
        height = 1.1 + 0.4 * max(map(len, panels.values()))
        figure = Figure(figsize=(10, height), layout="constrained", facecolor="white")
        every = figure.subplots(1, len(panels), sharey=shared, squeeze=False)[0]
        for axes, (name, bars) in zip(every, panels.items(), strict=True):
            scaled_with = panels.values() if shared else [bars]
            tails = [row.tail for each in scaled_with for row in each.values() if row and row.tail]
            _panel(axes, name, bars, 1e3 * max(tails, default=1))
        heading = f"{title}: median milliseconds, whisker to the tail; shorter is better"
        figure.suptitle(heading, x=0.01, ha="left", fontsize=11)
        (folder / "charts").mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / "charts" / f"{job}.svg", metadata={"Date": None})
    return f"![{title}](charts/{job}.svg)"


def _panel(axes: Any, title: str, bars: dict[str, Row | None], longest: float) -> None:
    for place, row in enumerate(bars.values()):
        label, end = row.status if row else "not run", 0.0
        if row and row.median:
            median, end = row.median * 1e3, row.tail * 1e3
            axes.barh(place, median, 0.68, color=_colour(row))
            axes.plot([median, end], [place, place], color=INK, linewidth=0.8)
            label = number(median)
        style = {"weight": "bold"} if row and _colour(row) == OURS else {}
        axes.text(end + 0.03 * longest, place, label, va="center", **style)
    axes.set_title(title, loc="left", fontsize=10, weight="bold")
    axes.set(xlim=(0, 1.35 * longest), ylim=(len(bars) - 0.5, -0.5), xticks=[])
    axes.set_yticks(range(len(bars)), list(bars))
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def _colour(row: Row) -> str:
    if "plan" not in row.facts:
        return PEERS
    return OUR_OTHERS if row.contender.startswith(("baseline", "depth")) else OURS
