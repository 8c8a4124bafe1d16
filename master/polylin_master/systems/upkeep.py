"""What the catalog needs done now and then: ending leases, and keeping its account true."""

import asyncio
import gc
import logging
import time
from collections.abc import Callable

from polylin_common.errors import PolyLinError
from polylin_master.gate import Gate
from polylin_master.systems.catalog import Catalog

log = logging.getLogger(__name__)

TICK_SECONDS = 0.5
# After a leased system could not be removed from the disk.
RETRY_SECONDS = 60.0


async def upkeep(catalog: Catalog, solves: Gate, takeover_seconds: Callable[[], float]) -> None:
    """A lease lasts `takeover_seconds()` longer: it may be the master that is cut off."""
    while True:
        await asyncio.sleep(TICK_SECONDS)
        catalog.retire_replaced()
        catalog.update_account()
        solves.shed()
        await _end_leases(catalog, takeover_seconds())
        if catalog.needs_gc:
            # The collector counts objects and not bytes, so it would not hurry for a few arrays.
            catalog.needs_gc = False
            gc.collect()


async def _end_leases(catalog: Catalog, grace: float) -> None:
    for system in list(catalog.systems.values()):
        if (
            system.entry.leased
            and not system.tenancy.holders
            and time.monotonic() > max(system.tenancy.lapses_at + grace, catalog.leases_kept_until)
        ):
            log.info("the lease of system %r has ended", system.name)
            try:
                await catalog.drop(system.name, system.id)
            except PolyLinError as error:
                log.warning("%s", error)
                system.tenancy.lapses_at = time.monotonic() + RETRY_SECONDS
