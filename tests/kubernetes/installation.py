"""PolyLin on the node, installed by the manual's commands, with a client that keeps solving."""

import contextlib
import json
import re
import time
from pathlib import Path

from tests.deploy.engine import ROOT, eventually
from tests.deploy.manifests import switched_on

CLIENT = Path(__file__).with_name("solving_client.py")
SYSTEMS = ("coded", "factored")


def manual(containing):
    """Return the one block of commands in the manual that has these words."""
    page = (ROOT / "docs/deployment.md").read_text()
    (block,) = (b for b in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if containing in b)
    return block


class Installation:
    """An installation is the namespace `polylin` with all in it, and a client in another one."""

    def __init__(self, node, image, grid_width, standby=False):
        self.node, self._image, self._grid_width = node, image, grid_width
        self.tls = False
        self._roles = ["master", "standby"] if standby else ["master"]

    @contextlib.contextmanager
    def running(self, workers):
        """Install it and start the client, and remove both after the block."""
        try:
            printed = self.install()
            assert "standby" in self._roles or "converged" in printed
            self.scale(workers)
            self.start_client()
            yield self
        finally:
            self.remove()

    def install(self):
        """Run the manual's first commands, and return what they print."""
        self.node.reset_checkout()
        kustomization = self.node.checkout / "deploy/kubernetes/kustomization.yaml"
        kustomization.write_text(switched_on(*self._roles[1:]))
        script = manual("port-forward")
        if "standby" in self._roles:
            # Its last two lines suit a single master.
            script = "\n".join(script.splitlines()[:-2])
        self.node.kubectl("create", "namespace", "clients")
        self.node.kubectl("label", "namespace", "clients", "polylin-client=true")
        return self.node.shell(f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}")

    def remove(self):
        self.node.kubectl("delete", "namespace", "clients", "polylin", "--wait=false")
        for namespace in ("clients", "polylin"):
            self.node.kubectl("delete", "pods", "--all", "--namespace", namespace, "--now")
        self.node.kubectl("delete", "namespace", "clients", "polylin", "--ignore-not-found")

    def switch_tls_on(self, workers):
        """Follow the manual. Return the time at which it ends the old pods."""
        self.node.kubectl("delete", "pod", "client", "-n", "clients", "--now", "--ignore-not-found")
        laptop = self.node.checkout / "deploy/kubernetes/overlays/laptop/worker.yaml"
        laptop.write_text(re.sub(r"replicas: \d+", f"replicas: {workers}", laptop.read_text()))
        script = manual("openssl req")
        preparing, replacing, waiting = re.split(r"(?m)^(?=kubectl.* (?:delete|rollout))", script)
        self.node.shell(preparing)
        start, self.tls = time.time(), True
        self.node.shell(replacing)
        self.start_client(wait=False)
        self.node.shell(waiting)
        return start

    def kubectl(self, *arguments, **options):
        return self.node.kubectl("--namespace", "polylin", *arguments, **options)

    def pods(self, *roles):
        """Return the pods that have not been told to stop, by name."""
        selector = f"app.kubernetes.io/component in ({','.join(roles)})"
        found = json.loads(self.kubectl("get", "pods", "-l", selector, "-o", "json"))["items"]
        return {p["metadata"]["name"]: p for p in found if "deletionTimestamp" not in p["metadata"]}

    def scale(self, workers):
        self.kubectl("scale", "deployment", "polylin-worker", "--replicas", workers)
        self.await_rest()

    def await_rest(self):
        """Wait until every rollout is over, and the old pods are gone."""
        self.kubectl("rollout", "status", "deployment", timeout=600)

        def none_is_ending():
            assert "Terminating" not in self.kubectl("get", "pods")

        eventually(none_is_ending, seconds=120)

    def evict(self, pod):
        """Evict a pod as `kubectl drain` does, as soon as the budget allows it."""
        body = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        path = f"/api/v1/namespaces/polylin/pods/{pod}/eviction"
        eventually(
            lambda: self.kubectl("create", "--raw", path, "-f", "-", stdin=json.dumps(body)),
            seconds=120,
        )

    def metric(self, pod, name):
        path = f"/api/v1/namespaces/polylin/pods/{pod}:9070/proxy/metrics"
        text = self.kubectl("get", "--raw", path)
        values = re.findall(rf"(?m)^polylin_{name}(?:{{.*}})? (.*)", text)
        assert values, f"{pod} has no metric {name}"
        return sum(map(float, values))

    def leader_and_standby(self):
        def one_of_each():
            roles = {self.metric(pod, "master_leading"): pod for pod in self.pods(*self._roles)}
            assert len(roles) == 2
            return roles[1], roles[0]

        return eventually(one_of_each, seconds=120)

    def shards_made(self):
        """Return how many shards the running workers have made in their lives."""
        selector = "app.kubernetes.io/component=worker"
        return self.kubectl("logs", "-l", selector, "--tail=-1").count("holds shard")

    def status(self):
        """Return what `polylin status` says in the client's pod."""
        command = ["exec", "client", "-n", "clients", "--", "polylin", "status", "--json"]
        return json.loads(self.node.kubectl(*command))

    def start_client(self, wait=True):
        token = self.node.shell(
            "kubectl -n polylin get secret polylin-token -o jsonpath={.data.token} | base64 -d"
        )
        variables = {
            "POLYLIN_MASTER": ",".join(f"polylin-{role}.polylin" for role in self._roles),
            "POLYLIN_TOKEN": token,
            "OPENBLAS_NUM_THREADS": "1",
            "PROGRAM": CLIENT.read_text(),
        }
        script = f'exec python -c "$PROGRAM" {self._grid_width}'
        if self.tls:
            variables["CA"] = (self.node.checkout / "ca.crt").read_text()
            variables |= {"POLYLIN_TLS_CA": "/tmp/ca.crt", "POLYLIN_TLS_NAME": "polylin-master"}
            script = f'echo "$CA" > /tmp/ca.crt; {script}'
        container = {"name": "client", "image": self._image, "command": ["sh", "-c", script]}
        container["env"] = [{"name": name, "value": value} for name, value in variables.items()]
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"}}
        pod["spec"] = {"containers": [container], "restartPolicy": "Never"}
        self.node.kubectl("create", "-n", "clients", "-f", "-", stdin=json.dumps(pod))
        self.node.kubectl("wait", "-n", "clients", "pod/client", "--for=condition=Ready")
        if wait:
            self.await_solves(time.time())

    def await_solves(self, after):
        """Wait until each system has solved after this time. Return all solves so far."""

        def solves():
            lines = self.node.kubectl("logs", "client", "-n", "clients").splitlines()
            noise = [line for line in lines if not line.startswith("{")]
            if noise:
                raise RuntimeError("The client printed:\n" + "\n".join(noise))
            found = [json.loads(line) for line in lines if line.endswith("}")]
            assert {each["system"] for each in found if each["start"] > after} == {*SYSTEMS}
            return found

        return eventually(solves, seconds=180)

    @contextlib.contextmanager
    def solving(self):
        """Give a list, which after the block has its solves. None may fail or be wrong."""
        start, solves = time.time(), []
        yield solves
        solves += [each for each in self.await_solves(time.time()) if each["end"] > start]
        assert not [each for each in solves if each["fault"]]


def longest_wait(solves):
    return max(each["end"] - each["start"] for each in solves)


def going_on_after(moment, solves):
    """Return the seconds from that moment until every system has given its next answer."""
    ends = ([s["end"] for s in solves if s["system"] == n and s["end"] > moment] for n in SYSTEMS)
    return max(map(min, ends)) - moment
