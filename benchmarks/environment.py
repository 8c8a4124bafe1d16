"""What a run was measured on. Nothing here identifies the machine."""

import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

from benchmarks.results import Row
from polylin_common import machine


def describe(rows: list[Row]) -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = {"Python": platform.python_version()}
    versions |= {name: version(name) for name in ("PolyLin", "NumPy", "SciPy", "grpcio")}
    for library in threadpool_info():
        if library["internal_api"] == "openblas":
            versions.setdefault("OpenBLAS", f"{library['version']} ({library['architecture']})")
    for row in rows:
        versions |= row.facts.get("versions", {})
    hardware = {
        "cpu": model[1] if model else platform.machine(),
        "cores": machine.cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
    }
    return {"hardware": hardware, "versions": versions}
