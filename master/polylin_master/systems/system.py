"""A registered system: its record, and its problem as rebuilt from the stored arrays."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from polylin_common.errors import InvalidInput
from polylin_common.matrices import from_arrays, to_arrays
from polylin_common.records import Plan, PlanOptions, ProblemOptions
from polylin_common.schemes.base import Matrices, Shape
from polylin_common.schemes.partition import local_order
from polylin_common.wire import from_json
from polylin_master.limits import Limits
from polylin_master.numerics import require_finite
from polylin_master.planning.planner import DEPTHS, Workload
from polylin_master.problems import Problem, build, problem_type
from polylin_master.spectrum import Spectrum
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


@dataclass(frozen=True)
class Model:
    """The mathematics of a system, which no plan changes."""

    problem: Problem
    matrices: Matrices
    spectrum: Spectrum

    @classmethod
    def analyse(cls, entry: Entry, options: ProblemOptions, limits: Limits, room: int) -> "Model":
        """Check an upload, and store beside it everything that is costly or must never vary."""
        arrays = entry.arrays()
        stored = from_arrays(arrays)
        held = sum(array.nbytes for name, array in arrays.items() if "." in name)
        limits.require("memory", "the memory for this sparse matrix", SPARSE_COPIES * held)
        for name, matrix in stored.items():
            limits.require("max_vector_bytes", "one vector", 8 * max(matrix.shape))
            require_finite("Q" if name == "q" else "matrix", matrix)
        built = build(options, stored, limits.memory, room)
        problem, a, spectrum, derived = (
            built.problem,
            built.problem.a,
            built.spectrum,
            {**built.derived},
        )
        derived |= {"spectrum": spectrum.values, "hermitian": np.array([spectrum.hermitian], int)}
        if a.sparse and (order := local_order(a.matrix)) is not None:
            derived["order"] = order
        for name, array in to_arrays(derived).items():
            entry.write(name, array)
        if a.sparse:
            return cls(problem, Matrices(a, problem.q, spectrum.hermitian, order), spectrum)
        # Let go of a dense inverse or normal matrix, and map it from its file.
        return cls.open(entry, problem.options)

    @classmethod
    def open(cls, entry: Entry, options: ProblemOptions) -> "Model":
        stored = from_arrays(entry.arrays())
        problem = problem_type(options)(options, stored)
        hermitian = bool(stored["hermitian"][0])
        matrices = Matrices(problem.a, problem.q, hermitian, stored.get("order"))
        return cls(problem, matrices, Spectrum(np.array(stored["spectrum"]), hermitian))

    def workload(self) -> Workload:
        shape = Shape.of(self.matrices)
        if self.problem.direct:
            return Workload(shape, lambda depth: 1, deepest=1)

        def rounds(depth: int) -> int:
            # In exact arithmetic a Krylov method ends within N rounds.
            return min(self.spectrum.expected_rounds(depth), shape.size + 1)

        if self.spectrum.definite:
            return Workload(shape, rounds, DEPTHS[-1])
        # Damped steps amplify whatever lies left of the imaginary axis.
        return Workload(shape, rounds, 16 if self.spectrum.values.real.min() > 0 else 1)

    def constrain(self, options: PlanOptions, chosen_by_user: bool = True) -> PlanOptions:
        """Fit plan options to the problem: an inverse is coded, and applied once per round."""
        if not self.problem.direct:
            return options
        if (options.depth or 1) > 1:
            if chosen_by_user:
                raise InvalidInput("the inverse method has depth 1")
            options = dataclasses.replace(options, splits=())
        scheme = "polylin" if options.scheme == "auto" else options.scheme
        return dataclasses.replace(options, scheme=scheme, depth=1, iterations=None)
