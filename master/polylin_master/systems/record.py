"""What is stored of a system: its record, and its arrays in groups.

The upload and what its problem derived belong to no group. What a method derived is in a group of
the method's name, and what a plan added is in a group named by the plan's encoding.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polylin_common.arrays import DTYPES, Array, ArraySpec
from polylin_common.companions import COMPANIONS
from polylin_common.errors import InvalidInput
from polylin_common.matrices import from_arrays, to_arrays
from polylin_common.records import Plan, PlanOptions, ProblemOptions, SystemInfo
from polylin_common.wire import from_json
from polylin_master.drivers.solver import SINGULAR_WARNING, Findings
from polylin_master.limits import Limits
from polylin_master.methods import METHODS, Method
from polylin_master.numerics.measures import require_finite
from polylin_master.problems import PROBLEMS, Problem, Stored
from polylin_master.problems.summary import Summary
from polylin_master.systems.store import Entry

# What any method may need while it is built: copies of a sparse matrix, and vectors.
SPARSE_COPIES, VECTORS = 3, 16
# In format 1, these kinds have one method each, and it has no name.
UNNAMED = {"least-squares": "gradient", "pagerank": "power"}


@dataclass(frozen=True)
class Record:
    """What the manifest says of a system."""

    name: str
    # Of two stored systems with one name, the higher replaced the lower.
    sequence: int
    request_id: str
    # With the method that is in use.
    problem: ProblemOptions
    options: PlanOptions
    plan: Plan = SystemInfo.plan
    # Names the shards of this plan, so that no worker's older ones are taken for them.
    encoding: str = ""
    # Whether the method was left to us, and why it was chosen then.
    automatic: bool = False
    reason: str = ""
    findings: Findings = field(default_factory=Findings)
    # The memory that a worker needs while it makes a shard, or 0 if that was not measured.
    peak_bytes: int = 0
    # Set once it has been updated. Until then, its id is the name of its folder.
    id: str = ""
    # How many slots its plan had before a repair made it smaller; 0 once it has them again.
    shrunk_from: int = 0

    @property
    def method(self) -> str:
        """As the user gave it."""
        return "auto" if self.automatic else self.problem.method

    @property
    def promised(self) -> int:
        return promised_stragglers(self.plan, self.options)

    @property
    def groups(self) -> tuple[str, str]:
        return self.problem.method, self.encoding

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Record":
        nested = {
            "problem": ProblemOptions,
            "options": PlanOptions,
            "plan": Plan,
            "findings": Findings,
        }
        if "findings" not in values:
            # Format 2 has only the text of a warning. The plan has its trial when first used.
            values = {**values, "findings": {"singular": values.get("warning") == SINGULAR_WARNING}}
            values.pop("warning", None)
        record = cls(
            **{k: from_json(nested[k], v) if k in nested else v for k, v in values.items()}
        )
        if record.problem.method == "auto" and (name := UNNAMED.get(record.problem.kind)):
            return replace(record, problem=replace(record.problem, method=name))
        return record


def promised_stragglers(plan: Plan, options: PlanOptions) -> int:
    """Return the stragglers that were asked for and planned for. A code may allow more."""
    return min(plan.stragglers, 1 if options.stragglers is None else options.stragglers)


def working_bytes(specs: Sequence[ArraySpec], columns: int = 0) -> int:
    """For preparing an upload. The specs of a sparse matrix do not tell its `columns`."""
    held = sum(spec.nbytes for spec in specs if "." in spec.name or spec.name in COMPANIONS)
    lengths = (max(spec.shape) for spec in specs if spec.name in ("matrix", "matrix.indptr"))
    item = 16 if any(spec.dtype == "complex128" for spec in specs) else 8
    return SPARSE_COPIES * held + VECTORS * item * max(columns, *lengths)


def uploaded(entry: Entry, limits: Limits) -> Stored:
    stored = load(entry)
    for matrix in stored.values():
        limits.require("max_vector_bytes", "one vector", 8 * max(matrix.shape))
    return stored


def admit_problem(entry: Entry, stored: Stored, options: ProblemOptions, limits: Limits) -> Problem:
    """Check an upload, and store beside it what its problem derives."""
    names = {"matrix": "matrix", "q": "Q"} | {name: c.field for name, c in COMPANIONS.items()}
    summary = Summary.among(stored)
    if summary and np.isfinite(summary.peaks).all():
        del names["matrix"]
    for name in filter(stored.__contains__, names):
        require_finite(names[name], stored[name])
    if "q" in stored and options.kind != "iteration":
        raise InvalidInput("only the kind 'iteration' takes a matrix Q")
    for name, companion in COMPANIONS.items():
        if name in stored and options.kind != companion.kind:
            raise InvalidInput(f"only the kind {companion.kind!r} takes {companion.words}")
        if name in stored and companion.is_weights:
            _check_weights(companion.field, stored[name], stored["matrix"].shape[0])
    kind = PROBLEMS[options.kind]
    derived = kind.derive(options, stored, limits.memory)
    save(entry, derived)
    return kind(options, {**stored, **derived})


def _check_weights(name: str, weights: Array, rows: int) -> None:
    if weights.shape != (rows, 1):
        count = len(weights) if weights.shape[1] == 1 else f"the shape {weights.shape}"
        raise InvalidInput(f"{name} must have {rows} entries, one for each row, not {count}")
    if weights.dtype.kind == "c":
        raise InvalidInput(f"{name} must be real")
    if weights.min() < 0:
        raise InvalidInput(
            f"{name} must not be negative, and entry {weights.argmin()} (counting from 0) is "
            f"{weights.min():g}"
        )
    if not 0 < weights.sum() < np.inf:
        raise InvalidInput(f"{name} must have a positive entry, and a sum that does not overflow")


def reopen(entry: Entry, record: Record) -> Method:
    stored, options = load(entry), record.problem
    problem = PROBLEMS[options.kind](options, stored)
    # In format 1 there are no groups, and the method's arrays lie beside the upload.
    # A kind that once had a single method may have stored it as "auto".
    derived = load(entry, options.method) or load(entry, "auto") or stored
    return METHODS[options.kind][options.method](problem, derived)


def save(entry: Entry, stored: Stored, group: str = "") -> None:
    """Write arrays and CSR matrices. Anything else would not come back as it was."""
    for name, value in stored.items():
        if (
            str(getattr(value, "dtype", "")) not in DTYPES
            or getattr(value, "format", "csr") != "csr"
        ):
            raise TypeError(f"{name!r} must be an array or a CSR matrix of {', '.join(DTYPES)}")
    for name, array in to_arrays(stored).items():
        entry.write(name, array, group)


def load(entry: Entry, group: str = "") -> Stored:
    return from_arrays(entry.arrays(group))
