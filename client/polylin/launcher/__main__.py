import gc
import json
import logging
import os
import signal
import sys
from typing import Any

from polylin.launcher.children import Children
from polylin.launcher.services import start
from polylin_common import machine


def main(parent: int, *cluster: Any) -> None:
    # A signal that the caller ignores is ignored here too. Without SIGCHLD, no service could be
    # waited for, and without SIGTERM the launcher could not be stopped while it starts.
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    machine.use_blas_threads(1)
    logging.basicConfig(level=logging.ERROR)
    gc.disable()
    children = Children()
    try:
        start(children, *cluster)
        while os.getppid() == parent and not signal.sigtimedwait([signal.SIGTERM], 0.2):
            children.reap()
    except Exception:
        logging.exception("the launcher failed")
    finally:
        children.end()
        os._exit(0)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
