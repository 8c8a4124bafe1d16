"""The Kubernetes manifests as `kubectl apply -k` would send them."""

import functools
import shutil
import sys
import tempfile
from pathlib import Path

import yaml

from tests.deploy.engine import ROOT, run

KUBERNETES = ROOT / "deploy/kubernetes"


@functools.cache
def render(*overlays):
    """The objects by kind and name, with these overlays switched on as the manual says."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(KUBERNETES, folder, dirs_exist_ok=True)
        file = Path(folder, "kustomization.yaml")
        for overlay in overlays:
            line, text = f"- overlays/{overlay}\n", file.read_text()
            assert f"# {line}" in text
            file.write_text(text.replace(f"# {line}", line))
        output = run(Path(sys.executable).with_name("kubectl"), "kustomize", folder)
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(output)}


class Pod:
    """The template of the master's or the workers' pods."""

    def __init__(self, objects, role):
        self.deployment = objects["Deployment", f"polylin-{role}"]["spec"]
        self.service = objects["Service", f"polylin-{role}"]
        self.labels = self.deployment["template"]["metadata"]["labels"]
        self.spec = self.deployment["template"]["spec"]
        [self.container] = self.spec["containers"]
        self.ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        self.env = {entry["name"]: self._value(entry) for entry in self.container["env"]}

    def resource(self, field):
        """`requests.cpu` in cores, or `limits.memory` in bytes."""
        kind, name = field.split(".")
        quantity = self.container["resources"][kind][name]
        for suffix, unit in {"Mi": 2**20, "Gi": 2**30}.items():
            if quantity.endswith(suffix):
                return int(quantity.removesuffix(suffix)) * unit
        return int(quantity)

    def _value(self, entry):
        if "value" in entry:
            return entry["value"]
        return str(self.resource(entry["valueFrom"]["resourceFieldRef"]["resource"]))
