"""Estimating the cost model: probes give the first values, and live rounds correct them."""

import asyncio
import logging
import math
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from polylin_common.records import CostModel
from polylin_master.cluster.link import Link
from polylin_master.planning.cost import QUOTA_PERIOD, RoundCost
from polylin_proto.v1.worker_pb2 import ProbeRequest, ProbeResponse

log = logging.getLogger(__name__)

PING, LOADED = ProbeRequest(), ProbeRequest(ballast=bytes(512 << 10))
COMPUTE, SPIN = ProbeRequest(measure_compute=True), ProbeRequest(spin_seconds=4 * QUOTA_PERIOD)
PROBE_SECONDS = 2.0
# Probes are repeated, before a plan, when they are this old or workers have been added.
FRESH_SECONDS = 600.0
# More than this per worker is a far worker's latency, not the cost of a message.
MAX_MESSAGE_SECONDS = 0.5e-3
LEARNING_RATE = 0.02
# Live rounds move a parameter at most this factor away from its probe.
MAX_DRIFT = 3.0


class Calibration:
    """The master's best estimate of the cluster's cost model."""

    def __init__(self) -> None:
        self._probed = self._model = CostModel(workers=1)
        self._hosts: Counter[str] = Counter()
        # For hosts whose workers together got less than their quotas: how many computed at once.
        self._shared: dict[str, int] = {}
        self._probed_at = -math.inf
        self._probing = asyncio.Lock()
        # The last result of `model`, after the estimate and the links that it was made from.
        self._latest: tuple[CostModel | None, list[Link], CostModel] = (None, [], self._model)

    def model(self, links: Sequence[Link]) -> CostModel:
        """Return the model of these workers. It stays the same object while nothing changes."""
        estimate, (last_estimate, last_links, model) = self._model, self._latest
        if estimate is last_estimate and links == last_links:
            return model
        cores = sum(
            min(len(group), self._shared.get(group[0].host, group[0].capacity))
            for group in _by_host(links)
        )
        model = replace(estimate, workers=max(1, len(links)), cores=max(1, cores))
        self._latest = (estimate, list(links), model)
        return model

    def observe(self, model: CostModel, predicted: RoundCost, seconds: float) -> CostModel:
        """Charge a round's surprise to the parameter that accounts for most of it, if one does.

        Returns `model`, which made the prediction, with the same correction.
        """
        name, share = max(vars(predicted).items(), key=lambda item: item[1])
        # Under a quota most rounds are quick and a few very slow, so one says nothing.
        if share < predicted.total / 2 or name not in vars(model) or model.cpu_share < 1:
            return model
        factor = min(max(seconds / predicted.total, 0.5), 2.0) ** LEARNING_RATE
        value = getattr(self._model, name) * (1 / factor if name == "compute_rate" else factor)
        probed = getattr(self._probed, name)
        update: dict[str, Any] = {name: min(max(value, probed / MAX_DRIFT), probed * MAX_DRIFT)}
        if name == "beta2":
            # One probe gave both.
            update["master_bandwidth"] = self._probed.master_bandwidth * probed / update[name]
        self._model = replace(self._model, **update)
        return replace(model, **update)

    async def refresh(self, links: Sequence[Link]) -> None:
        async with self._probing:
            hosts = Counter(link.host for link in links)
            if hosts <= self._hosts and time.monotonic() - self._probed_at < FRESH_SECONDS:
                return
            # A frozen worker must not be measured as a slow network.
            links = list((await _probe(links, PING, PROBE_SECONDS / 4))[1] or links)
            together = await _fastest(links, 3)
            alone = statistics.median([await _fastest([link], 2) for link in links[:3]])
            # A link too slow for the ballast is at least this slow, and is not tried twice.
            if (loaded := min(await _fastest(links, 1, LOADED), PROBE_SECONDS)) < PROBE_SECONDS:
                loaded = min(loaded, await _fastest(links, 1, LOADED))
            # As many workers as a host has cores, so that they share its memory bandwidth.
            crew = [link for group in _by_host(links)[:8] for link in group[: group[0].capacity]]
            answers = (await _probe(crew, COMPUTE))[1]
            rates = [a.compute_rate for a in answers.values() if 1e6 < a.compute_rate < 1e15]
            if not rates or not math.isfinite(together + alone):
                return
            quotas = {x: a.cpu_quota / x.threads for x, a in answers.items() if a.cpu_quota > 1e-3}
            self._shared = await _sharing(links, quotas)
            beta2 = max(loaded - together, 1e-5) / len(LOADED.ballast)
            message = min(max(together - alone, 0) / max(1, len(links) - 1), MAX_MESSAGE_SECONDS)
            self._probed = self._model = CostModel(
                workers=len(links),
                beta1=max(alone - message, alone / 2),
                beta2=beta2,
                compute_rate=statistics.median(rates),
                message_seconds=message,
                cpu_share=statistics.median(min(quotas.get(link, 1.0), 1.0) for link in answers),
                master_bandwidth=len(links) / beta2,
            )
            self._hosts, self._probed_at = hosts, time.monotonic()
            log.info("probed the cluster: %s", self._model)


async def awake(links: Sequence[Link]) -> list[Link]:
    """A worker that is only busy still answers a probe, and a frozen one does not."""
    return list((await _probe(links, PING, PROBE_SECONDS / 2))[1])


async def _sharing(links: Sequence[Link], quotas: dict[Link, float]) -> dict[str, int]:
    """A quota may be one worker's own, or be shared by many. Running them together tells which."""
    allowed = {link.host: min(quota, 1.0) for link, quota in quotas.items()}
    groups = [group for group in _by_host(links) if group[0].host in allowed and len(group) > 1]
    answers = (await _probe([link for group in groups for link in group], SPIN))[1]
    found = {}
    for group in groups:
        host = group[0].host
        shares = [answers[x].share for x in group if x in answers and 0 < answers[x].share <= 2]
        if shares and (share := statistics.median(shares)) < 0.7 * allowed[host]:
            found[host] = min(max(1, round(share * len(group))), group[0].capacity)
    return found


def _by_host(links: Sequence[Link]) -> list[list[Link]]:
    groups = defaultdict(list)
    for link in links:
        groups[link.host].append(link)
    return list(groups.values())


async def _fastest(links: Sequence[Link], tries: int, request: ProbeRequest = PING) -> float:
    return min([(await _probe(links, request))[0] for _ in range(tries)])


async def _probe(
    links: Sequence[Link], request: ProbeRequest, timeout: float = PROBE_SECONDS
) -> tuple[float, dict[Link, ProbeResponse]]:
    """Probe the links at once. Return the time, infinite unless all answered, and the answers."""
    start = time.perf_counter()
    calls = [asyncio.wait_for(link.probe(request), timeout) for link in links]
    results = zip(links, await asyncio.gather(*calls, return_exceptions=True), strict=True)
    answers = {link: result for link, result in results if isinstance(result, ProbeResponse)}
    return time.perf_counter() - start if len(answers) == len(links) else math.inf, answers
