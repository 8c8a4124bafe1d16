"""`polylin`, made to write what it is doing to $AUDIT_FILE when it gets SIGUSR1."""

import asyncio
import json
import os
import signal
import sys
import threading
import traceback
from pathlib import Path

# The innermost frames of threads that have nothing to do.
RESTING = {("thread.py", "_worker"), ("selectors.py", "select"), ("threading.py", "run")}


def report(*_):
    try:
        tasks = [task.get_coro().__qualname__ for task in asyncio.all_tasks()]
    except RuntimeError:
        return
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    stacks = [traceback.extract_stack(frame) for frame in frames.values()]
    busy = [s for s in stacks if (Path(s[-1].filename).name, s[-1].name) not in RESTING]
    threads = [f.name for s in busy for f in s[::-1] if "polylin_" in f.filename][:3]
    draft = Path(os.environ["AUDIT_FILE"] + ".new")
    draft.write_text(json.dumps({"tasks": tasks, "threads": threads}))
    draft.replace(os.environ["AUDIT_FILE"])


def main():
    from polylin.cli import main

    signal.signal(signal.SIGUSR1, report)
    main()


if __name__ == "__main__":
    main()
