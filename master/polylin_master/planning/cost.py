"""The paper's cost model, beta_1 rounds + beta_2 bytes, with compute and the master added."""

import math
from dataclasses import dataclass

from polylin_common.records import CostModel
from polylin_common.schemes.base import Layout

# What a step costs a worker before it has read any of its shard.
STEP_SECONDS = 30e-6
# A further right-hand side shares the reading of a dense shard, and adds only arithmetic.
EXTRA_COLUMN = 0.1
# A CPU quota is granted afresh this often, by default. Until it is spent, a worker has full speed.
QUOTA_PERIOD = 0.1
# The master copies each reply that it needs, and reads it to decode and to check.
REPLY_PASSES = 3


@dataclass(frozen=True)
class RoundCost:
    """Seconds, by the parameter of the model that causes them."""

    beta1: float
    message_seconds: float
    beta2: float
    compute_rate: float
    master: float

    @property
    def communication(self) -> float:
        return self.beta1 + self.message_seconds + self.beta2

    @property
    def total(self) -> float:
        return self.communication + self.compute_rate + self.master


def round_cost(
    model: CostModel, layout: Layout, asked: int, steps: int | None = None, columns: int = 1
) -> RoundCost:
    steps = steps or layout.plan.depth
    work = layout.work * steps / layout.plan.depth * (1 + EXTRA_COLUMN * (columns - 1))
    # Workers that share cores take turns, and the last turn is rarely shared out evenly.
    turns = max(1.0, asked / (model.cores or asked))
    turns = (turns + math.ceil(turns)) / 2
    traffic = layout.traffic * columns
    messages = model.message_seconds * asked
    # beta_2 holds when the master's link is shared among all the workers.
    transfer = model.beta2 * traffic * min(1.0, asked / model.workers)
    processor = work / model.compute_rate + steps * STEP_SECONDS
    compute = turns * processor
    if model.cpu_share < 1:
        # Messages count against a quota too, and it builds up again while the worker waits.
        sustained = (processor + 2 * model.message_seconds) / model.cpu_share
        compute = max(compute, sustained - min(model.beta1 + messages + transfer, QUOTA_PERIOD))
    held_up = max(0.0, asked * traffic / model.master_bandwidth - transfer)
    decoding = REPLY_PASSES * layout.fewest * layout.reply * columns / model.compute_rate
    return RoundCost(model.beta1, messages, transfer, compute, held_up + decoding)


def copies_at_once(model: CostModel, layout: Layout) -> int:
    """How many rounds can run side by side, each on a copy of every part."""
    plan = layout.plan
    cores = model.cores or plan.workers
    return max(1, min(plan.workers, cores) // plan.parts) if plan.parts else 1


def hedging_pays(model: CostModel, layout: Layout) -> bool:
    """Whether to ask the redundant workers only when a reply is overdue.

    On machines of their own they are free, and asking them means that a straggler delays nothing.
    On shared cores their work, and the copying of their vectors, slow down the very replies that
    the round is waiting for.
    """
    everyone = round_cost(model, layout, layout.plan.workers)
    fewest = round_cost(model, layout, layout.fewest)
    saved, worthwhile = everyone.compute_rate - fewest.compute_rate, 0.05 * everyone.total
    if model.cores and model.cores < model.workers:
        saved += everyone.beta2 - fewest.beta2
        if layout.plan.workers >= 2 * layout.fewest:
            # Whole copies double the messages too, and those are most of a small round.
            return saved + everyone.message_seconds - fewest.message_seconds > worthwhile
    return saved > max(0.5e-3, worthwhile)
