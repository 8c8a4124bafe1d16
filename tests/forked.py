"""Starting a service by a fork, which spares it most of a second of imports.

It is a real process, and runs the same script with the same arguments as `subprocess.Popen` would.
Only its parent differs: that is a fork server, which ends with the tests.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys

PRELOADED = ["polylin.cli", "polylin_master.server", "polylin_worker.server", "scipy.sparse.linalg"]

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__, *PRELOADED])


class ForkedScript:
    """A Python script in a process of its own, with as much of `Popen` as the tests use."""

    def __init__(self, arguments, log, env):
        """`--parent-pid` is added to the `arguments`, of which the script is the first."""
        reading, writing = _context.Pipe(duplex=False)
        with reading, writing:
            self._process = _context.Process(target=_run, args=(arguments, writing, log, env))
            self._process.start()
            self.stdout = os.fdopen(os.dup(reading.fileno()), "rb")
        self.pid, self.kill = self._process.pid, self._process.kill
        self.terminate = self._process.terminate

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout)
        return self.returncode


def _run(arguments, output, log, env):
    os.dup2(output.fileno(), 1)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    # One of the others would keep the fork server alive after the tests were killed.
    os.closerange(3, 1024)
    sys.stdout, sys.stderr = (os.fdopen(each, "w", buffering=1) for each in (1, 2))
    os.environ.clear()
    os.environ.update(env)
    sys.argv = [*arguments, "--parent-pid", str(os.getppid())]
    sys.path.insert(0, os.path.dirname(sys.argv[0]))
    runpy.run_path(sys.argv[0], run_name="__main__")
