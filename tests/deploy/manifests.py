"""The Kubernetes manifests as `kubectl apply -k` would send them."""

import functools
import math
import shutil
import sys
import tempfile
from pathlib import Path

import yaml

from tests.deploy.engine import ROOT, run

KUBERNETES = ROOT / "deploy/kubernetes"


def switched_on(*overlays):
    """Return the text of kustomization.yaml with these overlays uncommented, as the manual says."""
    text = (KUBERNETES / "kustomization.yaml").read_text()
    for overlay in overlays:
        line = f"- overlays/{overlay}\n"
        assert f"# {line}" in text
        text = text.replace(f"# {line}", line)
    return text


@functools.cache
def render(*overlays):
    """Return the objects by kind and name."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(KUBERNETES, folder, dirs_exist_ok=True)
        Path(folder, "kustomization.yaml").write_text(switched_on(*overlays))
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
        for suffix, unit in {"m": 1e-3, "Mi": 2**20, "Gi": 2**30}.items():
            if quantity.endswith(suffix):
                return int(quantity.removesuffix(suffix)) * unit
        return int(quantity)

    def _value(self, entry):
        if "value" in entry:
            return entry["value"]
        return str(math.ceil(self.resource(entry["valueFrom"]["resourceFieldRef"]["resource"])))
