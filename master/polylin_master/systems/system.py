"""A registered system: its record, and its problem as rebuilt from the stored arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from polylin_common.errors import InvalidInput
from polylin_common.matrices import from_arrays, to_arrays
from polylin_common.records import Plan, PlanOptions, ProblemOptions
from polylin_common.wire import from_json
from polylin_master.limits import Limits
from polylin_master.methods import METHODS, Method
from polylin_master.methods.choice import for_steps
from polylin_master.numerics import require_finite
from polylin_master.problems import PROBLEMS
from polylin_master.systems.store import Entry

# The master holds a sparse matrix as uploaded, as A, and for a while in pieces for the shards.
SPARSE_COPIES = 3


@dataclass(frozen=True)
class Record:
    """What the manifest says of a system."""

    name: str
    # Of two stored systems with one name, the higher replaced the lower.
    sequence: int
    request_id: str
    problem: ProblemOptions
    options: PlanOptions
    plan: Plan
    # Names the shards of this plan, so that no worker's older ones are taken for them.
    encoding: str

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Record":
        nested = {"problem": ProblemOptions, "options": PlanOptions, "plan": Plan}
        return cls(**{k: from_json(nested[k], v) if k in nested else v for k, v in values.items()})


def analyse(entry: Entry, options: ProblemOptions, limits: Limits, room: int) -> Method:
    """Check an upload, and store beside it everything that is costly or must never vary."""
    arrays = entry.arrays()
    stored = from_arrays(arrays)
    held = sum(array.nbytes for name, array in arrays.items() if "." in name)
    limits.require("memory", "the memory for this sparse matrix", SPARSE_COPIES * held)
    for name, matrix in stored.items():
        limits.require("max_vector_bytes", "one vector", 8 * max(matrix.shape))
        require_finite("Q" if name == "q" else "matrix", matrix)
    if "q" in stored and options.kind != "iteration":
        raise InvalidInput("only the kind 'iteration' takes a matrix Q")
    kind = PROBLEMS[options.kind]
    derived = kind.derive(options, stored, limits.memory)
    method = for_steps(kind(options, {**stored, **derived}), limits.memory, room)
    for name, array in to_arrays({**derived, **method.to_store()}).items():
        entry.write(name, array)
    # Let go of a dense inverse or normal matrix, and map it from its file.
    return reopen(entry, dataclasses.replace(options, method=method.name))


def reopen(entry: Entry, options: ProblemOptions) -> Method:
    stored = from_arrays(entry.arrays())
    return METHODS[options.kind][options.method](PROBLEMS[options.kind](options, stored), stored)
