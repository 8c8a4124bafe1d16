"""Workers whose replies look wrong. They are set aside only once other copies have done better."""

import numpy as np

from polylin_common.schemes.base import Scheme
from polylin_master.cluster.cluster import Cluster
from polylin_master.cluster.link import Link
from polylin_master.rounds.round import Blame, Reply


class Suspects(dict[Link, Reply]):
    def __init__(self, cluster: Cluster, scheme: Scheme) -> None:
        super().__init__()
        self._cluster, self._scheme = cluster, scheme

    def blame(self, blame: Blame, steps: int = 1) -> bool:
        """Tell whether the round can be repeated without the suspects."""
        if blame.replies:
            self._cluster.metrics.audits.inc()
            self.update({reply.author: reply for reply in blame.replies})
            doubted = {reply.slot for reply in self.values()}
            others = frozenset(range(self._scheme.plan.workers)) - doubted
            if self._scheme.redundancy(others, steps) >= 0:
                return True
        else:
            for reply in self.values():
                accuse(reply)
            # The next round must not be given to the accused.
            self._cluster.reconcile()
        self.clear()
        return False


def accuse(reply: Reply) -> None:
    if np.isfinite(reply.values).all():
        reply.author.accuse("wrong_value", "it replied with wrong numbers")
    else:
        reply.author.accuse("not_finite", "it replied with NaN or infinity")
