"""The master's Prometheus metrics. docs/metrics.md explains them."""

import socket
from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry

from polylin_common.metrics import Histogram, Live, Reader, Tally, tally
from polylin_common.schemes import SCHEMES

SECONDS = [factor * 10.0**power for power in range(-4, 3) for factor in (1, 2.5, 5)]
OUTCOMES = (
    *("converged", "completed", "iteration_limit", "diverged", "stagnated", "timeout"),
    *("unstable", "unavailable", "rejected", "overloaded", "cancelled", "error"),
)
FAULTS = ("shape", "not_finite", "wrong_value", "checksum")


def export_lead(registry: CollectorRegistry, term: Callable[[], int]) -> None:
    """Export the only metrics that a standby has. `term` gives 0 until the master leads."""
    host = [socket.gethostname()]
    for name, text, read in (
        ("master_leading", "Whether this master leads", lambda: [(host, term() > 0)]),
        ("master_term", "Counts the masters that have led", lambda: [(host, term())]),
    ):
        registry.register(Live(f"polylin_{name}", text, ["host"], read))


class Metrics:
    """The metrics of a master that leads."""

    def __init__(self, registry: CollectorRegistry | None = None) -> None:
        self.registry = registry or CollectorRegistry()
        self.rounds = self._split("rounds", "Rounds decoded", "scheme", SCHEMES)
        self.iterations = self._counter("iterations", "Steps advanced by those rounds")
        self.requests = self._counter("round_requests", "Tasks sent to workers")
        self.round_bytes = self._split(
            "round_bytes", "Bytes of x, over all workers", "direction", ("sent", "received")
        )
        self.rhs_bytes = self._counter("rhs_bytes", "Bytes of y or b, sent once per solve")
        self.shard_bytes = self._counter("shard_bytes", "Bytes of shards sent")
        self.solves = self._split("solves", "Solves ended", "outcome", OUTCOMES)
        self.replies = self._split("replies", "Replies", "status", ("used", "late", "rejected"))
        self.faults = self._split("worker_faults", "Workers caught in a fault", "kind", FAULTS)
        self.replans = self._split("replans", "Plans changed unasked", "cause", ("loss", "growth"))
        self.audits = self._counter("round_audits", "Rounds that the master had to recompute")
        self.round_seconds = self._histogram("round_duration_seconds", "From asking to decoded")
        self.solve_seconds = self._histogram("solve_duration_seconds", "Whole solves")
        self.preprocess_seconds = self._histogram("preprocess_duration_seconds", "Whole calls")
        self.compute_seconds = self._histogram("worker_compute_seconds", "Processor time per task")
        self.decode_seconds = self._histogram("decode_duration_seconds", "Decoding and checking")
        self.batch_solves = self._histogram(
            "batch_solves", "Solves that shared a round", [1, 2, 4, 8, 16, 32, 64, 128]
        )
        self.amplification = self._histogram(
            "decode_amplification",
            "Growth of rounding errors in decoding",
            [1, 2, 5, 10, 100, 1e3, 1e4, 1e6, 1e8],
        )

    def count_round(
        self, scheme: str, steps: int, solves: int, seconds: float, amplification: float
    ) -> None:
        """Count a decoded round, which advanced so many solves by so many steps each."""
        self.rounds[scheme].inc()
        self.iterations.inc(steps * solves)
        self.batch_solves.observe(solves)
        self.round_seconds.observe(seconds)
        self.amplification.observe(amplification)

    def gauge(self, name: str, text: str, read: Callable[[], float]) -> None:
        self.family(name, text, [], lambda: [([], read())])

    def family(self, name: str, text: str, labels: list[str], read: Reader) -> None:
        """A metric read at each scrape, so its series end with the worker or system."""
        self.registry.register(Live(f"polylin_{name}", text, labels, read))

    def _counter(self, name: str, text: str) -> Tally:
        return tally(self.registry, f"polylin_{name}_total", text)

    def _split(self, name: str, text: str, label: str, values: Iterable[str]) -> dict[str, Tally]:
        counts = {value: Tally() for value in values}
        self.family(
            f"{name}_total", text, [label], lambda: [([v], counts[v].value) for v in counts]
        )
        return counts

    def _histogram(self, name: str, text: str, buckets: list[float] = SECONDS) -> Histogram:
        rounded = [float(f"{bucket:.3g}") for bucket in buckets]
        histogram = Histogram(f"polylin_{name}", text, rounded)
        self.registry.register(histogram)
        return histogram
