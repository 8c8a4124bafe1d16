"""Prometheus metrics that are read when scraped, and so cost a round next to nothing."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

# Yields label values with the reading that belongs to them.
Reader = Callable[[], Iterable[tuple[list[str], float]]]


class Live(Collector):
    """A counter if its name ends in `_total`, and otherwise a gauge."""

    def __init__(self, name: str, text: str, labels: list[str], read: Reader) -> None:
        self._name, self._text, self._labels, self._read = name, text, labels, read

    def collect(self) -> Iterator[Metric]:
        kind = CounterMetricFamily if self._name.endswith("_total") else GaugeMetricFamily
        family = kind(self._name, self._text, labels=self._labels)
        for labels, value in self._read():
            family.add_metric(labels, value)
        yield family


class Tally:
    """A count that only the event loop changes, so it needs none of the library's locks."""

    def __init__(self) -> None:
        self.value = 0.0

    def inc(self, amount: float = 1) -> None:
        self.value += amount


class Histogram(Collector):
    """This histogram is scraped like the library's, but only the event loop may change it."""

    def __init__(self, name: str, text: str, bounds: list[float]) -> None:
        self._name, self._text, self._bounds = name, text, [*bounds, math.inf]
        self._counts, self._sum = [0] * len(self._bounds), 0.0

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._bounds, value)] += 1
        self._sum += value

    def collect(self) -> Iterator[Metric]:
        labels = map(floatToGoString, self._bounds)
        buckets = list(zip(labels, accumulate(self._counts), strict=True))
        yield HistogramMetricFamily(self._name, self._text, buckets, self._sum)


def tally(registry: CollectorRegistry, name: str, text: str) -> Tally:
    count = Tally()
    registry.register(Live(name, text, [], lambda: [([], count.value)]))
    return count
