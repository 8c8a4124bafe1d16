"""The jobs. Each is a module with `run(bench)` and `tables(rows)`, and perhaps `targets(rows)`."""

from importlib import import_module
from types import ModuleType

NAMES = (
    "dense",
    "cores",
    "distant",
    "batch",
    "preprocess",
    "memory",
    "passes",
    "sparse",
    "first",
    "growth",
    "small",
    "compat",
    "modes",
    "limited",
    "overlap",
    "scaling",
    "turnaround",
    "takeover",
    "shapes",
    "reading",
    "transport",
    "release",
    "pagerank",
    "inverse",
    "kernel",
    "paper",
)


def job(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
