"""`polylin`, made to show its insides to the tests.

SIGUSR1 makes a service write what it holds and does to $AUDIT_FILE. SIGUSR2 makes it measure, from
then on, the most that it allocates and the most that it reserves. SIGHUP makes it drop its systems.
"""

import asyncio
import gc
import json
import os
import signal
import sys
import threading
import traceback
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

reserved = {"start": 0, "peak": 0}


def service():
    """The local variables of the function that runs it."""
    (found,) = [task for task in asyncio.all_tasks() if task.get_coro().__qualname__ == "serve"]
    return found.get_coro().cr_frame.f_locals


def account():
    """A standby has none yet."""
    owner = service().get("catalog") or service().get("servicer")
    return owner.account if owner else SimpleNamespace(used=0, kept=0)


def measure():
    def note(account, name, value):
        reserved["peak"] = max(reserved["peak"], value if name == "used" else 0)
        object.__setattr__(account, name, value)

    reserved["start"] = reserved["peak"] = account().used
    type(account()).__setattr__ = note
    # With the collector off, whatever hangs in a cycle is counted too.
    gc.disable()
    tracemalloc.stop()
    tracemalloc.start()


def report():
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    stacks = [traceback.extract_stack(frame) for frame in frames.values()]
    ours = [[frame.name for frame in stack if "/polylin_" in frame.filename] for stack in stacks]
    found = {
        "tasks": [task.get_coro().__qualname__ for task in asyncio.all_tasks()],
        "threads": [names[-1] for names in ours if names and names != ["_watch"]],
        "calls": account().used - account().kept,
        "kept": account().kept,
        "reserved": reserved["peak"] - reserved["start"],
        **dict(zip(("held", "peak"), tracemalloc.get_traced_memory(), strict=True)),
    }
    if catalog := service().get("catalog"):
        pool = catalog.cluster.pool
        found |= {"systems": len(catalog.systems), "members": len(pool.members)}
        found["workers"] = [link.worker_id for link in pool.links]
    elif "servicer" in service():
        found |= {"shards": len(service()["servicer"].memory.held), "id": service()["servicer"].id}
    draft = Path(os.environ["AUDIT_FILE"] + ".new")
    draft.write_text(json.dumps(found))
    draft.replace(os.environ["AUDIT_FILE"])


def drop_systems():
    if catalog := service().get("catalog"):
        asyncio.gather(*map(catalog.drop, list(catalog.systems)), return_exceptions=True)


def main():
    from polylin.cli import main

    actions = {signal.SIGUSR1: report, signal.SIGUSR2: measure, signal.SIGHUP: drop_systems}
    for number in actions:
        signal.signal(
            number, lambda n, _: asyncio.get_running_loop().call_soon_threadsafe(actions[n])
        )
    main()


if __name__ == "__main__":
    main()
