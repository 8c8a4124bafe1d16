"""Real services on loopback, for tests that freeze, kill and restart them."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import polylin
from tests.forked import ForkedScript
from tests.leaks import leaks

POLYLIN = [sys.executable, "-m", "polylin"]
AUDITED = [sys.executable, str(Path(__file__).with_name("audited.py"))]
MISBEHAVING = [sys.executable, str(Path(__file__).with_name("misbehaving_worker.py"))]


def clean_environment(**more):
    return {k: v for k, v in os.environ.items() if not k.startswith("POLYLIN_")} | more


def run_cli(*arguments, env=None, cwd=None):
    command = [*POLYLIN, *map(str, arguments)]
    environment = clean_environment(**env or {})
    return subprocess.run(
        command, capture_output=True, text=True, env=environment, cwd=cwd, timeout=150
    )


def closed_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came about"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def frozen(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


def metrics_text(address):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=30) as response:
        return response.read().decode()


def metric(address, name, **labels):
    """The sum of the samples that have these labels."""
    families = text_string_to_metric_families(metrics_text(address))
    samples = [sample for family in families for sample in family.samples if sample.name == name]
    assert samples, f"there is no metric {name}"
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


class Service:
    def __init__(self, command, folder, listen="127.0.0.1:0", env=None, confine=None, fork=False):
        """`confine` is given the new pid. Code run between fork and exec could crash in gRPC."""
        self._command, self._confine = [*map(str, command)], confine
        # A fork has made its imports, so nothing that bears on those could take effect.
        is_script = self._command[1].endswith(".py")
        self._forks = fork and is_script and "PYTHONPATH" not in (env or {})
        self.address, self.audited = listen, command[1] != "-m"
        folder.mkdir()
        self.log, self._mood, self._audit = folder / "log", folder / "mood", folder / "audit"
        self._env = clean_environment(
            MOOD_FILE=str(self._mood), AUDIT_FILE=str(self._audit), **env or {}
        )
        self.behave("honest")
        self.start()

    def start(self):
        flags = ["--listen", self.address, "--metrics", "127.0.0.1:0"]
        with self.log.open("a") as log:
            if self._forks:
                self.process = ForkedScript([*self._command[1:], *flags], self.log, self._env)
            else:
                command = [*self._command, *flags, "--parent-pid", str(os.getpid())]
                self.process = subprocess.Popen(
                    command, stdout=subprocess.PIPE, stderr=log, env=self._env
                )
        self.pid = self.process.pid
        if self._confine:
            self._confine(self.pid)

    def ready(self):
        with self.process.stdout as output:
            line = output.readline()
        assert line, self.log.read_text()
        self.address, self.metrics_address = json.loads(line).values()
        return self

    def behave(self, mood):
        draft = self._mood.with_suffix(".new")
        draft.write_text(mood)
        draft.replace(self._mood)

    def metric(self, name, **labels):
        return metric(self.metrics_address, name, **labels)

    def measure(self):
        os.kill(self.pid, signal.SIGUSR2)
        self.activity()

    def activity(self):
        """Its tasks, its busy threads, and its bytes since `measure`; None if it has died."""
        self._audit.unlink(missing_ok=True)
        os.kill(self.pid, signal.SIGUSR1)
        eventually(lambda: self._audit.exists() or self.process.poll() is not None)
        return json.loads(self._audit.read_text()) if self._audit.exists() else None

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def restart(self):
        self.kill()
        self.start()
        return self.ready()


class Stack(contextlib.ExitStack):
    def __init__(self, folder, fork=False):
        """With `fork`, services start much sooner, but share memory with their fork server."""
        super().__init__()
        self._fork = fork
        self.folder, self.state = folder, folder / "state"
        self.services = []

    def __exit__(self, kind, *rest):
        super().__exit__(kind, *rest)
        try:
            left = [] if kind else leaks(self.services)
        finally:
            for service in self.services:
                service.kill()
        logs = "".join(service.log.read_text() for service in self.services)
        print(logs[-6000:] if kind or left else "\n".join(logs.split("Traceback")[1:]), end="")
        assert not left, left
        # gRPC logs one of its own for a unary request that is not a message at all.
        assert kind or logs.count("Traceback") == logs.count("Unexpected [DecodeError]")

    def _start(self, command, **options):
        folder = self.folder / f"service-{len(self.services)}"
        service = Service(command, folder, fork=self._fork, **options)
        self.services.append(service)
        return service

    def workers(self, count, *flags, misbehaving=False, **options):
        command = [*(MISBEHAVING if misbehaving else AUDITED), "worker", *flags]
        return [each.ready() for each in [self._start(command, **options) for _ in range(count)]]

    def master(self, workers, *flags, **options):
        addresses = ",".join(getattr(worker, "address", worker) for worker in workers)
        command = [*AUDITED, "master", "--workers", addresses, "--state-dir", self.state, *flags]
        return self._start(command, **options).ready()

    def connect(self, *masters, **options):
        addresses = ",".join(master.address for master in masters)
        return self.enter_context(polylin.connect(addresses, **options))

    def cluster(self, count, *flags, misbehaving=False):
        """A client, its master and its workers."""
        workers = self.workers(count, misbehaving=misbehaving)
        master = self.master(workers, *flags)
        client = self.connect(master)
        client.wait_for_workers(count)
        return client, master, workers
