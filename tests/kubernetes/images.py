"""The images of a node, of its pods' sandboxes and of the project. None of them is pulled.

The project's image takes minutes to build from nothing. To pay for that only once, run
`python -m tests.kubernetes.images` and set `BASE_IMAGE=polylin-dev-base`. Run it again when the
dependencies change. `docker rmi polylin-dev-dependencies polylin-dev-base` undoes it.
"""

import os
import re
import shutil
import tempfile
from pathlib import Path

from tests.deploy import stand_ins
from tests.deploy.engine import LABEL, ROOT, build, docker, run

KEPT_BASE = "polylin-dev-base"
KEPT_DEPENDENCIES = "polylin-dev-dependencies"
# In the Dockerfile, the dependencies are installed above this line, and the project below it.
COPY_SOURCE = "\nCOPY . .\n"


def node_image(run_id):
    """Make the node's image, which is nearly empty because this machine's /usr is mounted in it."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        for name in ("bin", "sbin", "lib", "lib64"):
            (root / name).symlink_to(f"usr/{name}")
        for name in ("etc", "root", "tmp", "var"):
            (root / name).mkdir()
        (root / "tmp").chmod(0o1777)
        (root / "var/run").symlink_to("../run")
        (root / "etc/passwd").write_text("root:x:0:0:root:/root:/bin/bash\n")
        (root / "etc/group").write_text("root:x:0:\n")
        (root / "etc/machine-id").write_text("1" * 32 + "\n")
        # There is no name server to ask, and etcd hangs if it tries.
        (root / "etc/nsswitch.conf").write_text("hosts: files\n")
        # Programs in /usr, such as iptables and openssl, have links that lead to these.
        shutil.copytree("/etc/alternatives", root / "etc/alternatives", symlinks=True)
        _copy_into(root, "/etc/ssl/openssl.cnf")
        return _image_from_folder(root, f"{run_id}-node", run_id)


def pause_image(run_id):
    """Make the image whose one idle process holds the namespaces of each pod."""
    with tempfile.TemporaryDirectory() as folder:
        root, sleep = Path(folder), "/usr/bin/sleep"
        libraries = re.findall(r"/\S+", run("ldd", sleep))
        for file in (sleep, *libraries):
            _copy_into(root, file)
        entry_point = f'ENTRYPOINT ["{sleep}", "infinity"]'
        return _image_from_folder(root, f"{run_id}-pause", run_id, "--change", entry_point)


def base_image(run_id):
    """Return the image that BASE_IMAGE names, or else make a stand-in for the official one."""
    return os.environ.get("BASE_IMAGE") or stand_ins.python_base(f"{run_id}-base", run_id)


def project_image(run_id, base, source):
    """Build the Dockerfile in the folder `source`, with the run's label on every new layer."""
    label = f"LABEL {LABEL}={run_id}"
    dependencies, project = _split_dockerfile(source)
    if base == KEPT_BASE:
        # A label any higher up would make Docker install the dependencies again.
        dependencies += f"\n{label}"
    else:
        dependencies = _after_each_from(dependencies, label)
    dockerfile = dependencies + COPY_SOURCE + _after_each_from(project, label)
    return _build(run_id, dockerfile, base, source)


def keep_slow_layers():
    """Make a base image, and the dependencies on top of it, under tags that no run removes."""
    if not docker("images", "--quiet", KEPT_BASE):
        stand_ins.python_base(KEPT_BASE, "kept")
    dependencies, _ = _split_dockerfile(ROOT)
    _build(KEPT_DEPENDENCIES, dependencies, KEPT_BASE, ROOT)


def _split_dockerfile(source):
    dependencies, found, project = Path(source, "Dockerfile").read_text().partition(COPY_SOURCE)
    assert found, f"The Dockerfile no longer has the line {COPY_SOURCE.strip()!r}."
    return dependencies, project


def _after_each_from(dockerfile, line):
    return re.sub(r"(?m)^FROM .*", rf"\g<0>\n{line}", dockerfile)


def _build(tag, dockerfile, base, source):
    return build(tag, "--build-arg", f"BASE_IMAGE={base}", "--file", "-", source, stdin=dockerfile)


def _copy_into(root, file):
    copy = root / file.lstrip("/")
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, copy)


def _image_from_folder(root, tag, run_id, *options):
    with tempfile.NamedTemporaryFile(suffix=".tar") as archive:
        # A sandbox runs as its pod's user, who must be able to read the files.
        run("tar", "-C", root, "--mode=a+rX", "-cf", archive.name, ".")
        docker("import", "--change", f"LABEL {LABEL}={run_id}", *options, archive.name, tag)
    return tag


if __name__ == "__main__":
    keep_slow_layers()
    print(f"Set BASE_IMAGE={KEPT_BASE} to build on these layers.")
