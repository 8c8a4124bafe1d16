"""Estimating the cost model: probes give the first values, and live rounds correct them."""

import asyncio
import logging
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from polylin_common.records import CostModel
from polylin_master.cluster.link import Link
from polylin_master.planning.cost import RoundCost

log = logging.getLogger(__name__)

BALLAST = bytes(512 << 10)
PROBE_SECONDS = 2.0
# Probes are repeated, before a plan, when they are this old or the workers are on other hosts.
FRESH_SECONDS = 600.0
# More than this per worker is a far worker's latency, not the cost of a message.
MAX_MESSAGE_SECONDS = 0.5e-3
LEARNING_RATE = 0.02
# Live rounds move a parameter at most this factor away from its probe.
MAX_DRIFT = 3.0


class Calibration:
    def __init__(self) -> None:
        self._probed = self._model = CostModel(workers=1)
        self._hosts: set[str] = set()
        self._probed_at = -math.inf
        self._probing = asyncio.Lock()

    def model(self, links: Sequence[Link]) -> CostModel:
        cores = sum(min(len(group), group[0].capacity) for group in _by_host(links))
        return replace(self._model, workers=max(1, len(links)), cores=max(1, cores))

    def observe(self, model: CostModel, predicted: RoundCost, seconds: float) -> CostModel:
        """Charge a round's surprise to the parameter that accounts for most of it, if one does.

        Returns `model`, which made the prediction, with the same correction.
        """
        name, share = max(vars(predicted).items(), key=lambda item: item[1])
        if share < predicted.total / 2:
            return model
        factor = min(max(seconds / predicted.total, 0.5), 2.0) ** LEARNING_RATE
        value = getattr(self._model, name) * (1 / factor if name == "compute_rate" else factor)
        probed = getattr(self._probed, name)
        update: dict[str, Any] = {name: min(max(value, probed / MAX_DRIFT), probed * MAX_DRIFT)}
        self._model = replace(self._model, **update)
        return replace(model, **update)

    async def refresh(self, links: Sequence[Link]) -> None:
        async with self._probing:
            hosts = {link.host for link in links}
            if hosts <= self._hosts and time.monotonic() - self._probed_at < FRESH_SECONDS:
                return
            # A frozen worker must not be measured as a slow network.
            links = list((await _probe(links, patience=PROBE_SECONDS / 4))[1] or links)
            together = await _fastest(links, 3)
            alone = statistics.median([await _fastest([link], 2) for link in links[:3]])
            loaded = await _fastest(links, 2, BALLAST)
            # As many workers as a host has cores, so that they share its memory bandwidth.
            crew = [link for group in _by_host(links)[:8] for link in group[: group[0].capacity]]
            rates = [r for r in (await _probe(crew, compute=True))[1].values() if 1e6 < r < 1e15]
            if not rates or not math.isfinite(together + alone + loaded):
                return
            message = min(max(together - alone, 0) / max(1, len(links) - 1), MAX_MESSAGE_SECONDS)
            self._probed = self._model = CostModel(
                workers=len(links),
                beta1=max(alone - message, alone / 2),
                beta2=max(loaded - together, 1e-5) / len(BALLAST),
                compute_rate=statistics.median(rates),
                message_seconds=message,
            )
            self._hosts, self._probed_at = hosts, time.monotonic()
            log.info("probed the cluster: %s", self._model)


def _by_host(links: Sequence[Link]) -> list[list[Link]]:
    groups = defaultdict(list)
    for link in links:
        groups[link.host].append(link)
    return list(groups.values())


async def _fastest(links: Sequence[Link], tries: int, ballast: bytes = b"") -> float:
    return min([(await _probe(links, ballast))[0] for _ in range(tries)])


async def _probe(
    links: Sequence[Link],
    ballast: bytes = b"",
    compute: bool = False,
    patience: float = PROBE_SECONDS,
) -> tuple[float, dict[Link, float]]:
    """Probe the links at once. Return the time, infinite unless all answered, and the answers."""
    start = time.perf_counter()
    calls = [asyncio.wait_for(link.probe(ballast, compute), patience) for link in links]
    results = zip(links, await asyncio.gather(*calls, return_exceptions=True), strict=True)
    answers = {link: result for link, result in results if isinstance(result, float)}
    return time.perf_counter() - start if len(answers) == len(links) else math.inf, answers
