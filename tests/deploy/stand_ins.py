"""Images made from this machine's Debian packages, for where no image can be pulled."""

import ast
import configparser
import platform
import shutil
import sys
import tempfile
from pathlib import Path

from tests.deploy.engine import LABEL, build, docker, run

# Those that say how to reach the index. Others, like find-links, name paths of this machine.
PIP_SETTINGS = {"index-url", "extra-index-url", "trusted-host", "proxy", "cert", "default-timeout"}
# Some storage drivers walk every file of the base at each step of a build.
UNUSED = [
    "./var/cache",
    "./var/lib/apt",
    *(f"./usr/share/{d}" for d in ("doc", "locale", "man", "zoneinfo")),
]
# A command that is started with this leaves no mount or process behind, even if it is killed.
CONTAINED = ["unshare", "--mount-proc", "--pid", "--kill-child"]


def python_base(tag, run_id):
    """Like the official slim image: Debian and Python, with no compiler."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    with tempfile.TemporaryDirectory() as folder:
        root, archive = Path(folder, "root"), Path(folder, "root.tar")
        packages = ["--variant=minbase", "--include=python3,python3-venv"]
        run(*CONTAINED, "debootstrap", *packages, release, root, _mirror(release), timeout=600)
        _share_pip_settings(root)
        run("tar", "-C", root, *(f"--exclude={path}" for path in UNUSED), "-cf", archive, ".")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        docker("import", "--change", path, "--change", f"LABEL {LABEL}={run_id}", archive, tag)
    return tag


def prometheus(tag, base):
    """This machine's Prometheus, with the user, folder and entry point of the official image."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(shutil.which("prometheus") or "prometheus", folder)
        Path(folder, "Dockerfile").write_text(
            f"FROM {base}\n"
            "COPY prometheus /usr/local/bin/\n"
            "RUN install -d -o nobody /prometheus\n"
            "USER nobody\n"
            'ENTRYPOINT ["prometheus"]\n'
        )
        return build(tag, folder)


def _mirror(release):
    fields = "$(RELEASE) $(REPO_URI)"
    sources = run("apt-get", "indextargets", "--no-release-info", "--format", fields)
    mirrors = dict(line.split() for line in reversed(sources.splitlines()))
    assert release in mirrors, f"apt has no source for {release}"
    return mirrors[release]


def _share_pip_settings(root):
    settings = {}
    # The environment's settings are listed first, and override those of files.
    for line in reversed(run(sys.executable, "-m", "pip", "config", "list").splitlines()):
        key, _, value = line.partition("=")
        if (name := key.rpartition(".")[2]) in PIP_SETTINGS:
            settings[name] = ast.literal_eval(value)
    if "cert" in settings:
        shutil.copy(settings["cert"], root / "etc/pip-ca.crt")
        settings["cert"] = "/etc/pip-ca.crt"
    config = configparser.RawConfigParser()
    config["global"] = settings
    with open(root / "etc/pip.conf", "w") as file:
        config.write(file)
