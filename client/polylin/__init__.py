"""Solve large linear problems on workers that may be slow, far away or gone.

>>> import numpy as np, polylin
>>> with polylin.local(workers=3) as cluster:
...     system = cluster.preprocess(np.array([[4.0, 1.0], [1.0, 3.0]]))
...     system.solve([6.0, 7.0]).x.round(6)
array([1., 2.])
"""

import importlib
from typing import TYPE_CHECKING, Any

from polylin_common.errors import (
    AccessDenied,
    DamagedSystem,
    DiskFull,
    FileError,
    InvalidInput,
    LimitExceeded,
    NotEnoughWorkers,
    Overloaded,
    PlanRefused,
    PolyLinError,
    StorageError,
    SystemExists,
    Unavailable,
    UnknownSystem,
)
from polylin_common.records import (
    Candidate,
    Comparison,
    CostModel,
    Estimate,
    Plan,
    Prediction,
    Progress,
    Stage,
    SystemInfo,
    WorkerInfo,
)

if TYPE_CHECKING:
    from polylin import compat, files, gallery
    from polylin.cluster import Cluster, connect
    from polylin.local_cluster import LocalCluster, local
    from polylin.modes import rigid_body_modes
    from polylin.problems import Iteration, LeastSquares, Linear, PageRank
    from polylin.result import AccuracyWarning, NotConverged, Result
    from polylin.system import System

__all__ = [
    "AccessDenied",
    "AccuracyWarning",
    "Candidate",
    "Cluster",
    "Comparison",
    "CostModel",
    "DamagedSystem",
    "DiskFull",
    "Estimate",
    "FileError",
    "InvalidInput",
    "Iteration",
    "LeastSquares",
    "LimitExceeded",
    "Linear",
    "LocalCluster",
    "NotConverged",
    "NotEnoughWorkers",
    "Overloaded",
    "PageRank",
    "Plan",
    "PlanRefused",
    "PolyLinError",
    "Prediction",
    "Progress",
    "Result",
    "Stage",
    "StorageError",
    "System",
    "SystemExists",
    "SystemInfo",
    "Unavailable",
    "UnknownSystem",
    "WorkerInfo",
    "compat",
    "connect",
    "files",
    "gallery",
    "local",
    "rigid_body_modes",
]  # fmt: skip

# Imported on first use: a worker must set its BLAS threads before NumPy loads.
_LAZY = {
    "cluster": ("Cluster", "connect"),
    "local_cluster": ("LocalCluster", "local"),
    "modes": ("rigid_body_modes",),
    "problems": ("Iteration", "LeastSquares", "Linear", "PageRank"),
    "result": ("AccuracyWarning", "NotConverged", "Result"),
    "system": ("System",),
}


def __getattr__(name: str) -> Any:
    if name in ("compat", "files", "gallery"):
        return importlib.import_module(f"polylin.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("polylin")
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"polylin.{module}"), name)
    raise AttributeError(f"module 'polylin' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
