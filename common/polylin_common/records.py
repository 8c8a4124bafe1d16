"""The plain values that client and master exchange. `solver.proto` documents each field."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from polylin_common.display import Displayed, Table
from polylin_common.errors import InvalidInput
from polylin_common.units import format_bytes, format_seconds

DEFAULT_TIMEOUT, LONGEST_TIMEOUT = 300.0, 1e9
DEFAULT_SOLVES = 100
# A message names so many of the unknowns that it is about.
SHOWN_UNKNOWNS = 8


def is_timeout(seconds: Any) -> bool:
    return isinstance(seconds, Real) and 0 < float(seconds) <= LONGEST_TIMEOUT


def require_timeout(seconds: Any) -> None:
    if not is_timeout(seconds):
        raise InvalidInput(f"the timeout must be above 0 and at most 1e9 s, not {seconds!r}")


@dataclass(frozen=True)
class ProblemOptions:
    """What the uploaded matrix means."""

    kind: str = "linear"
    method: str = "auto"
    ridge: float = 0.0
    intercept: bool = False
    damping: float = 0.85


@dataclass(frozen=True)
class PlanOptions:
    """What the user fixes about a plan; the planner chooses the rest."""

    scheme: str = "auto"
    depth: int | None = None
    stragglers: int | None = None
    splits: tuple[int, ...] = ()
    parts: int | None = None
    workers: int | None = None
    iterations: int | None = None
    max_shard_bytes: int | None = None
    solves: int | None = None


@dataclass(frozen=True)
class Plan:
    """How a system lies on the workers: any `threshold` of `workers` replies decode a round."""

    scheme: str
    depth: int
    workers: int
    threshold: int
    splits: tuple[int, ...] = ()
    parts: int = 0
    shard_bytes: int = 0
    total_shard_bytes: int = 0

    @property
    def stragglers(self) -> int:
        return self.workers - self.threshold

    @property
    def layout(self) -> str:
        if self.splits:
            return "splits " + ",".join(map(str, self.splits))
        return f"{self.parts} part{'s' * (self.parts != 1)}"

    def __str__(self) -> str:
        return (
            f"{self.scheme}, depth {self.depth}, {self.layout}, any {self.threshold} of "
            f"{self.workers} workers, {format_bytes(self.shard_bytes)} each"
        )


@dataclass(frozen=True)
class CostModel:
    """A cluster as the planner sees it. By default workers have gigabit links, and the master 8."""

    workers: int
    memory: int | None = None
    beta1: float = 1e-3
    beta2: float = 8e-9
    compute_rate: float = 8e9
    cores: int | None = None
    message_seconds: float = 0.0
    cpu_share: float = 1.0
    master_bandwidth: float = 1e9


@dataclass(frozen=True)
class Candidate:
    """A plan with the predicted cost of one solve."""

    plan: Plan
    rounds: int
    bytes_per_worker: int
    communication_seconds: float
    compute_seconds: float
    fits: bool = True
    master_bytes: int = 0
    master_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.communication_seconds + self.compute_seconds + self.master_seconds


@dataclass(frozen=True)
class Estimate:
    """A method as `auto` saw it."""

    method: str
    setup_seconds: float | None = None
    solve_seconds: float | None = None
    ruled_out: str = ""


@dataclass(frozen=True)
class Stage:
    """One stage of Preprocess, with its predicted time."""

    name: str
    seconds: float


@dataclass(frozen=True)
class Comparison(Displayed):
    """The plans that were considered, the winner first."""

    candidates: tuple[Candidate, ...]
    reason: str
    model: CostModel
    method: str = ""
    method_reason: str = ""
    estimates: tuple[Estimate, ...] = ()
    # For a dense matrix of a given size: the stages of Preprocess with the winning plan.
    preprocess: tuple[Stage, ...] = ()

    def _tables(self) -> list[Table]:
        rows = [
            [
                *(c.plan.scheme, c.plan.depth, c.plan.layout, c.plan.threshold, c.plan.workers),
                *(format_bytes(c.plan.shard_bytes), c.rounds, format_seconds(c.seconds)),
                "chosen" if c is self.candidates[0] else "" if c.fits else "ruled out",
            ]
            for c in self.candidates[:6]
        ]
        headers = [
            "scheme",
            ">depth",
            "layout",
            ">K",
            ">P",
            ">storage",
            ">rounds",
            ">predicted",
            "",
        ]
        reasons = [["method", self.method_reason or self.method]] * bool(self.method)
        return [Table(headers, rows), Table((), [*reasons, ["why", self.reason]])]


@dataclass(frozen=True)
class SystemInfo:
    """A stored system and the state of its slots."""

    name: str
    state: str
    detail: str = ""
    problem: ProblemOptions = field(default_factory=ProblemOptions)
    rows: int = 0
    columns: int = 0
    dtype: str = ""
    plan: Plan = Plan("", 0, 0, 0)
    filled_slots: int = 0
    redundancy: int = -1
    transfer_seconds: float = 0.0
    reason: str = ""
    id: str = ""
    leased: bool = False
    # Since its last solve, or since its master started; None from a master of an earlier release.
    idle_seconds: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class WorkerInfo:
    """A worker as the master sees it."""

    address: str
    state: str
    detail: str = ""
    shards: tuple[str, ...] = ()
    shard_bytes: int = 0
    memory: int = 0
    reply_seconds: float = 0.0


@dataclass(frozen=True)
class SolveOptions:
    """When a solve stops."""

    rtol: float = 1e-8
    atol: float = 0.0
    max_iterations: int = 100_000
    iterations: int | None = None
    driver: str = "krylov"
    timeout: float = DEFAULT_TIMEOUT
    trace: bool = False
    trans: str = "N"
    verify: str = "auto"


@dataclass(frozen=True)
class Progress:
    """How far a running solve has come. `residual` is an estimate for the worst column."""

    rounds: int = 0
    iterations: int = 0
    residual: float | None = None
    waiting: str = ""


@dataclass(frozen=True)
class Report:
    """How a solve ended."""

    outcome: str
    advice: str = ""
    residuals: tuple[float, ...] = ()
    iterations: int = 0
    rounds: int = 0
    seconds: float = 0.0
    driver: str = ""
    method: str = ""
    error_estimate: float | None = None
    warning: str = ""
    notes: tuple[str, ...] = ()
    rank: int | None = None
    verified: str = ""
    system_id: str = ""
    undetermined: tuple[int, ...] = ()

    @property
    def succeeded(self) -> bool:
        return self.outcome in ("converged", "completed")


@dataclass(frozen=True)
class Prediction:
    """Plain steps that surely reach an error bound, from the norm of A that gives the fewest."""

    iterations: int
    norm: str
    contraction: float


def unknowns_in_words(indices: Any, names: Sequence[Hashable] | None = None) -> str:
    """Return the first few of these unknowns as a message lists them, by number or by name."""
    first = [int(index) for index in indices[:SHOWN_UNKNOWNS]]
    noun = "the unknown" if len(first) == 1 else "the unknowns"
    if names is None:
        return f"{noun} {', '.join(map(str, first))} (counting from 0)"
    labels = [names[index] for index in first]
    return f"{noun} " + ", ".join(repr(x) if isinstance(x, str) else str(x) for x in labels)
