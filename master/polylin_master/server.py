"""Running a master."""

import asyncio
import contextlib
import logging
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry

from polylin_common.account import Account
from polylin_common.errors import InvalidInput
from polylin_common.rpc import MASTER_PORT, split_address
from polylin_common.security import Security
from polylin_common.service import Endpoints, exit_now, first_to_end, started
from polylin_master.api.servicer import SolverServicer
from polylin_master.cluster.cluster import Cluster
from polylin_master.gate import Gate
from polylin_master.leading.pulse import Heart
from polylin_master.leading.standby import wait_for_lead
from polylin_master.leading.term import Term, usable
from polylin_master.limits import Limits
from polylin_master.metrics import Metrics, export_lead
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.repair import Repair
from polylin_master.systems.store import Store
from polylin_master.systems.upkeep import upkeep
from polylin_proto.v1.solver_pb2 import DESCRIPTOR

log = logging.getLogger(__name__)

SOLVER = DESCRIPTOR.services_by_name["Solver"]


async def serve(
    endpoints: Endpoints,
    workers: Sequence[str],
    state_dir: Path | None = None,
    worker_security: Security | None = None,
    limits: Limits | None = None,
    hedging: bool = True,
    quarantine: float = 300.0,
    replan: bool = True,
    gone_after: float = 30.0,
    takeover_after: float | None = None,
) -> None:
    """Serve until SIGTERM or SIGINT. Without `state_dir`, the systems end with the process.

    With `takeover_after`, stand by for as long as another master leads in the state directory.
    """
    limits, security = limits or Limits(), worker_security or Security()
    _set_up_process(limits)
    for address in workers:
        # A standby must not find a mistake only when it is needed.
        split_address(address, 0)
    async with contextlib.AsyncExitStack() as stack:
        root = state_dir or Path(stack.enter_context(_scratch()))
        with usable(root):
            root.mkdir(parents=True, exist_ok=True)
        term, registry = Term.begin(root), CollectorRegistry()
        stands_by = term is None
        if stands_by and takeover_after is None:
            raise InvalidInput(
                f"another master is using the state directory {root}; --standby waits for it"
            )
        export_lead(registry, lambda: term.id.number if term else 0)
        server = await stack.enter_async_context(started(SOLVER, MASTER_PORT, endpoints, registry))
        if stands_by and takeover_after is not None:
            server.announce()
            await server.set_ready(True)
            waiting = wait_for_lead(root, takeover_after, security)
            if not (term := await first_to_end(waiting, server.until_stopped())):
                return
        assert term
        stack.callback(term.close)
        term.on_lost = exit_now
        heart = Heart(term) if state_dir else None

        metrics, account = Metrics(registry), Account(limits.memory, "the master", "--memory")
        cluster = Cluster(
            workers, security, metrics, quarantine, hedging, account, 2 * gone_after, term
        )
        store = Store(term, durable=state_dir is not None, memory=limits.memory)
        catalog = Catalog(store, cluster, limits)
        if stands_by:
            catalog.extend_leases()
        solves = Gate("solves", limits.max_solves, limits.max_queue, account)
        await server.serve(SolverServicer(catalog, solves, metrics), {"Join": security.token})
        await server.set_ready(True)
        server.announce()

        duties = [cluster.run(), catalog.open_stored()]
        duties.append(upkeep(catalog, solves, lambda: heart.takeover_seconds if heart else 0))
        duties += [Repair(catalog, gone_after).run()] if replan else []
        if heart:
            cluster.pool.inherit(heart.predecessor.joined_lately(takeover_after or 0))
            duties.append(heart.keep_beating(cluster.pool))
        else:
            log.warning("there is no --state-dir, so systems will not survive a restart")
        async with asyncio.TaskGroup() as group:
            tasks = list(map(group.create_task, duties))
            await server.until_stopped()
            for task in tasks:
                task.cancel()


def _set_up_process(limits: Limits) -> None:
    # Overflow is found by looking at results. Tasks and threads inherit this setting.
    np.seterr(all="ignore")
    # The event loop must get its turn promptly while a thread runs Python code.
    sys.setswitchinterval(0.0005)
    # Enough threads that no solve, lookup or shard waits for one behind a long Preprocess.
    threads = ThreadPoolExecutor(
        limits.max_solves + limits.max_queue + 2 * limits.max_preprocess + 32
    )
    asyncio.get_running_loop().set_default_executor(threads)


def _scratch() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="polylin-", ignore_cleanup_errors=True)
    except OSError:
        raise InvalidInput(
            "no temporary folder is writable; give --state-dir, or set TMPDIR"
        ) from None
