"""The programs of this machine that a node runs, and how to install those that are missing."""

import os
import shutil
from pathlib import Path

from tests.deploy.engine import ROOT

CONDA_PREFIX = ROOT / ".venv/kubernetes"
FROM_CONDA = [
    "coredns",
    "etcd",
    "kube-apiserver",
    "kube-controller-manager",
    "kube-proxy",
    "kube-scheduler",
    "kubectl",
    "kubelet",
]
# The node sees no system folder but /usr, so a copy elsewhere on the PATH is of no use to it.
DEBIAN_PATH = "/usr/sbin:/usr/bin:/usr/lib/cni"
# Each program, with the package that has it.
FROM_DEBIAN = {
    "conntrack": "conntrack",
    "containerd": "containerd",
    "ctr": "containerd",
    "host-local": "containernetworking-plugins",
    "ip": "iproute2",
    "iptables": "iptables",
    "openssl": "openssl",
    "ptp": "containernetworking-plugins",
    "runc": "runc",
}


class MissingPrograms(RuntimeError):
    """Some programs are not installed. The message says which, and how to install them."""


def require_programs(conda_prefix=CONDA_PREFIX, debian_path=DEBIAN_PATH):
    """Raise MissingPrograms unless this machine has every program that a node needs."""
    advice = []

    missing = [name for name in FROM_CONDA if not Path(conda_prefix, "bin", name).exists()]
    if missing:
        advice.append(
            f"Missing from {conda_prefix}: {', '.join(missing)}. Remove that folder if it exists, "
            "and run `make .venv/kubernetes`, which needs micromamba."
        )

    missing = [name for name in FROM_DEBIAN if not shutil.which(name, path=debian_path)]
    packages = {FROM_DEBIAN[name] for name in missing}
    if not shutil.which("docker"):
        missing.append("docker")
        packages.add("docker.io")
    if not os.environ.get("BASE_IMAGE") and not shutil.which("debootstrap"):
        missing.append("debootstrap")
        packages.add("debootstrap")
    if missing:
        advice.append(
            f"Missing from this machine: {', '.join(missing)}. "
            f"Run `apt-get install {' '.join(sorted(packages))}`."
        )

    if advice:
        raise MissingPrograms("\n".join(advice))
