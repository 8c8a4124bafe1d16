"""Starting the workers, and then their master."""

import contextlib
import importlib
import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import IO, Any

from polylin.launcher.children import Children
from polylin_common import machine

# The workers together may fill this share of the machine's memory with shards.
MEMORY_SHARE = 0.6


def start(children: Children, count: int, memory: int | None, state_dir: str | None) -> None:
    from polylin_worker import server as worker

    # A worker would import this with its first sparse shard.
    importlib.import_module("scipy.sparse.linalg")
    memory = memory or int(machine.memory_limit() * MEMORY_SHARE / max(1, count))
    started = [children.start(partial(worker.serve, memory=memory), None) for _ in range(count)]

    from polylin_master import server as master

    workers = [_ports(*each) for each in started]
    addresses, folder = [each["address"] for each in workers], state_dir and Path(state_dir)
    serve = partial(
        master.serve, workers=addresses, state_dir=folder or None, worker_security=children.security
    )
    found = {"master": _ports(*children.start(serve, "127.0.0.1:0")), "workers": workers}
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), json.dumps(found).encode() + b"\n")


def _ports(pid: int, pipe: IO[str]) -> dict[str, Any]:
    with pipe:
        if not (line := pipe.readline()):
            sys.exit(1)
    return {"pid": pid, **json.loads(line)}
