"""Filling the page and drawing the charts, from the JSON alone."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks import charts, jobs
from benchmarks.results import Target, rows_of
from benchmarks.tables import number, sections, table

_BLOCK = re.compile(r"<!-- (\w+): generated -->\n.*?<!-- end -->", re.DOTALL)


def write(runs: dict[str, Any], template: Path, folder: Path) -> Path:
    """Write the page into `folder`, keeping the prose of `template`, and return its path."""
    blocks = {"machine": _machines(runs)}
    for name in jobs.NAMES:
        if rows := rows_of(runs.get(name, {})):
            blocks[name] = sections(
                "**A quick run at toy sizes: these times mean nothing.**" * runs[name]["quick"],
                charts.draw(name, rows, folder),
                jobs.job(name).tables(rows),
            )

    def fill(block: re.Match[str]) -> str:
        text = blocks.get(block[1]) or "Not measured yet."
        return f"<!-- {block[1]}: generated -->\n\n{text}\n\n<!-- end -->"

    page = folder / template.name
    page.write_text(_BLOCK.sub(fill, template.read_text()))
    return page


def targets(runs: dict[str, Any]) -> list[Target]:
    aiming = [name for name in jobs.NAMES if hasattr(jobs.job(name), "targets")]
    return [t for name in aiming for t in jobs.job(name).targets(rows_of(runs.get(name, {})))]


def cells(target: Target) -> list[str]:
    both = [target, target.alternative] if target.alternative else [target]
    goal = " or ".join(f"{each.bound:g}{each.unit}" for each in both)
    values = [f"{number(each.value)}{each.unit}" for each in both if each.value is not None]
    return [target.job, target.measure, f"{target.sense} {goal}", ", ".join(values), target.verdict]


def targets_table(runs: dict[str, Any]) -> str:
    """For whoever runs the jobs. The page has only results."""
    return table(["job", "measure", "target", "measured", "result"], map(cells, targets(runs)))


def _machines(runs: dict[str, Any]) -> str:
    """One line for each machine and day, since jobs can be run apart."""
    names, versions = defaultdict(list), defaultdict(dict)
    for name, run in runs.items():
        hardware = "{cpu}, {cores} cores, {memory_gib} GiB".format(**run["hardware"])
        names[run["date"], hardware].append(name)
        versions[run["date"], hardware] |= run["versions"]
    lines = [
        [", ".join(names[key]), *key, ", ".join(map(" ".join, versions[key].items()))]
        for key in names
    ]
    return table(["jobs", "date", "hardware", "versions"], lines)
