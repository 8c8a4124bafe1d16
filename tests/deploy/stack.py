"""The shipped Compose file, run as a project of its own on free ports."""

import json
import os
import urllib.parse
import urllib.request
from importlib.resources import files

import polylin
from tests.deploy.engine import ROOT, docker, environment, eventually, free_ports, run

# Compose v2 from the compose-go package, whose own wrapper drops the exit code.
COMPOSE = [
    files("compose") / "docker-compose",
    *("--file", ROOT / "docker-compose.yml"),
    # A developer's .env file must not change what is tested.
    *("--env-file", os.devnull),
]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Stack:
    def __init__(self, project, base_image, prometheus_image):
        master_port, standby_port, prometheus_port = free_ports(3)
        self.address = f"127.0.0.1:{master_port}"
        self.standby_address = f"127.0.0.1:{standby_port}"
        self.network = f"{project}_default"
        self._api = f"http://127.0.0.1:{prometheus_port}/api/v1"
        self._environment = environment() | {
            "COMPOSE_PROJECT_NAME": project,
            "BASE_IMAGE": base_image,
            "PROMETHEUS_IMAGE": prometheus_image,
            "MASTER_PORT": str(master_port),
            "STANDBY_PORT": str(standby_port),
            "PROMETHEUS_PORT": str(prometheus_port),
        }

    def compose(self, *arguments):
        return run(*COMPOSE, *arguments, env=self._environment)

    def containers(self, service):
        return self.compose("ps", "--all", "--quiet", service).split()

    def workers(self):
        """The running worker containers, by the address that the master knows them by."""
        address = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}:7071 {{.Id}}"
        running = self.compose("ps", "--quiet", "worker").split()
        lines = docker("inspect", "--format", address, *running).splitlines()
        return dict(line.split() for line in lines)

    def await_workers(self, count):
        """Wait until the master uses exactly the running workers, and there are `count`."""

        def check():
            with polylin.connect(self.address) as cluster:
                usable = {w.address for w in cluster.workers() if w.state in ("alive", "slow")}
            assert len(usable) == count and usable == set(self.workers())

        eventually(check, polylin.PolyLinError)

    def prometheus(self, path, **parameters):
        url = f"{self._api}/{path}?{urllib.parse.urlencode(parameters)}"
        with DIRECT.open(url, timeout=10) as response:
            return json.load(response)["data"]

    def query(self, expression):
        """The current value of each series."""
        series = self.prometheus("query", query=expression)["result"]
        return [float(each["value"][1]) for each in series]

    def await_query(self, expression, expected):
        def check():
            assert self.query(expression) == expected, expression

        eventually(check, OSError)
