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

from polylin_common.account import Account
from polylin_common.errors import InvalidInput
from polylin_common.security import Security
from polylin_common.service import Endpoints, serving
from polylin_master.api.servicer import SolverServicer
from polylin_master.cluster.cluster import Cluster
from polylin_master.gate import Gate
from polylin_master.limits import Limits
from polylin_master.metrics import Metrics
from polylin_master.systems.catalog import Catalog
from polylin_master.systems.repair import Repair
from polylin_master.systems.store import Store
from polylin_master.systems.upkeep import upkeep
from polylin_proto.v1.solver_pb2 import DESCRIPTOR

log = logging.getLogger(__name__)

DEFAULT_PORT = 7070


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
) -> None:
    """Serve until SIGTERM or SIGINT. Without `state_dir`, the systems end with the process."""
    limits = limits or Limits()
    # Overflow is found by looking at results. Tasks and threads inherit this setting.
    np.seterr(all="ignore")
    # The event loop must get its turn promptly while a thread runs Python code.
    sys.setswitchinterval(0.0005)
    # Enough threads that no solve, lookup or shard waits for one behind a long Preprocess.
    threads = ThreadPoolExecutor(
        limits.max_solves + limits.max_queue + 2 * limits.max_preprocess + 32
    )
    asyncio.get_running_loop().set_default_executor(threads)
    metrics = Metrics()
    account, security = (
        Account(limits.memory, "the master", "--memory"),
        worker_security or Security(),
    )
    cluster = Cluster(workers, security, metrics, quarantine, hedging, account, 2 * gone_after)
    solves = Gate("solves", limits.max_solves, limits.max_queue, account)
    with contextlib.ExitStack() as stack:
        root = state_dir or Path(stack.enter_context(_scratch()))
        store = Store(root, durable=state_dir is not None, memory=limits.memory)
        stack.callback(store.close)
        catalog = Catalog(store, cluster, limits)
        service, servicer = (
            DESCRIPTOR.services_by_name["Solver"],
            SolverServicer(catalog, solves, metrics),
        )
        async with (
            serving(
                service,
                servicer,
                DEFAULT_PORT,
                endpoints,
                metrics.registry,
                tokens={"Join": security.token},
            ) as served,
            asyncio.TaskGroup() as group,
        ):
            if state_dir is None:
                log.warning("there is no --state-dir, so systems will not survive a restart")
            duties = [cluster.run(), catalog.open_stored(), upkeep(catalog, solves)]
            duties += [Repair(catalog, gone_after).run()] if replan else []
            tasks = list(map(group.create_task, duties))
            await served.stop.wait()
            for task in tasks:
                task.cancel()


def _scratch() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="polylin-", ignore_cleanup_errors=True)
    except OSError:
        raise InvalidInput(
            "no temporary folder is writable; give --state-dir, or set TMPDIR"
        ) from None
