"""A real Kubernetes cluster of one node, inside one Docker container that has no network.

    with Node() as node:
        node.import_image(node.build_image(), "registry.example.com/polylin:0.1.0")
        print(node.shell("kubectl apply -k deploy/kubernetes"))

Every command runs inside the container, so none can reach a cluster in the user's kubeconfig. The
scripts and settings that make up the node are in the folder `inside`.

`python -m tests.kubernetes.node` starts a node to look around in, and keeps it until Ctrl-C.
"""

import argparse
import contextlib
import json
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.deploy.engine import ROOT, docker, environment, eventually, remove_labelled
from tests.kubernetes import images
from tests.kubernetes.programs import CONDA_PREFIX, require_programs

INSIDE = Path(__file__).with_name("inside")
# inside/containerd.toml has this name too.
PAUSE_IMAGE = "localhost/pause:stand-in"
# What it takes to run containers in a container. None of these is a way to the host's network.
CAPABILITIES = ["SYS_ADMIN", "NET_ADMIN", "SYS_PTRACE", "DAC_READ_SEARCH"]
START_SECONDS = 240


class Node:
    """A context manager that starts the cluster, and at its end removes all that was made for it.

    The pods may request `cores` and `memory_gib` in all, or what the machine has if that is less.
    `source` is the copy of the repository whose image is built and whose manifests are applied.

    A command that fails raises AssertionError with its output, so `eventually` can repeat it.
    """

    def __init__(self, cores=2, memory_gib=4, source=ROOT):
        self.cores, self.memory_gib, self.source = cores, memory_gib, Path(source)
        # This is the container's name, and the label of every image that is made for it.
        self.name = f"polylin-test-{secrets.token_hex(4)}"
        self._base_image = None

    def __enter__(self):
        require_programs()
        with contextlib.ExitStack() as cleanup:
            temporary = cleanup.enter_context(tempfile.TemporaryDirectory(prefix=f"{self.name}-"))
            # The host and the node can both write to this folder, and know it by the same path.
            self.shared = Path(temporary)
            # Commands start in this copy of the repository.
            self.checkout = self.shared / "checkout"
            self.logs = self.shared / "logs"
            for folder in (self.checkout, self.logs, self.shared / "jobs"):
                folder.mkdir()
            self.reset_checkout()

            cleanup.callback(remove_labelled, self.name)
            self._start_container(cleanup)
            pause_image = images.pause_image(self.name)
            self._await_ready()
            self.import_image(pause_image, PAUSE_IMAGE)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception):
        self._cleanup.close()

    def reset_checkout(self):
        """Make `checkout` a fresh copy of the source, which undoes any edits to its manifests."""
        shutil.rmtree(self.checkout)
        not_source = shutil.ignore_patterns(".*", "__pycache__", "build", "dist")
        shutil.copytree(self.source, self.checkout, ignore=not_source)

    def build_image(self, source=None):
        """Build the project's image and return its tag. Later calls redo only what has changed."""
        self._base_image = self._base_image or images.base_image(self.name)
        return images.project_image(self.name, self._base_image, source or self.source)

    def import_image(self, tag_in_docker, name_in_cluster):
        """Copy an image from Docker to the node. Pods that already run keep the old one."""
        archive = self.shared / f"image-{secrets.token_hex(4)}.tar"
        try:
            docker("save", "--output", archive, tag_in_docker)
            self._ctr("images", "import", archive)
        finally:
            archive.unlink(missing_ok=True)
        if _full_name(tag_in_docker) != _full_name(name_in_cluster):
            self._ctr(
                "images", "tag", "--force", _full_name(tag_in_docker), _full_name(name_in_cluster)
            )

    def kubectl(self, *arguments, stdin=None, timeout=300):
        """Return the output of a kubectl command that must succeed."""
        return self.shell(_quoted("kubectl", *arguments), stdin=stdin, timeout=timeout)

    def shell(self, script, env=None, stdin=None, timeout=300):
        """Return the output of a bash script, in which every command must succeed."""
        done = self.run(script, env, stdin, timeout)
        assert done.returncode == 0, f"{script}\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
        return done.stdout.strip()

    def run(self, script, env=None, stdin=None, timeout=300):
        """Run a bash script that may fail, and return its CompletedProcess."""
        with self.popen(script, env, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as job:
            try:
                output, errors = job.communicate(stdin or "", timeout)
            except subprocess.TimeoutExpired:
                job.kill()
                output, errors = job.communicate()
                raise TimeoutError(
                    f"This took over {timeout} s: {script}\n{output[-4000:]}{errors[-4000:]}"
                ) from None
        return subprocess.CompletedProcess(script, job.returncode, output, errors)

    def popen(self, script, env=None, **options):
        """Start a bash script and return its Job. By default, `stdout` has its errors as well."""
        pid_file = self.shared / "jobs" / secrets.token_hex(8)
        command = ["docker", "exec", "--interactive", "--workdir", self.checkout]
        for name, value in (env or {}).items():
            command += ["--env", f"{name}={value}"]
        command += [self.name, "bash", INSIDE / "job.sh", pid_file, script]
        defaults = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "text": True,
        }
        return Job(self.name, pid_file, command, **(defaults | options))

    def container_id(self, pod, namespace="polylin"):
        """Return the id of a pod's first container. It changes when the container restarts."""
        found = json.loads(self.kubectl("get", "pod", pod, "-n", namespace, "--output=json"))
        statuses = found["status"].get("containerStatuses")
        assert statuses and "running" in statuses[0]["state"], f"The pod {pod} is not running."
        return statuses[0]["containerID"].removeprefix("containerd://")

    def signal(self, container_id, number):
        """Send a signal to the main process of a pod's container, unknown to Kubernetes."""
        self._ctr("tasks", "kill", "--signal", int(number), container_id)

    def freeze(self, container_id):
        """Stop every process of a pod's container. Its connections stay open, but go silent."""
        # A signal, because processes in a frozen cgroup cannot always be killed.
        self._ctr("tasks", "kill", "--all", "--signal", "SIGSTOP", container_id)

    def thaw(self, container_id):
        """Let a frozen container go on."""
        self._ctr("tasks", "kill", "--all", "--signal", "SIGCONT", container_id)

    def log_tails(self, lines=15):
        """Return the last lines that each of the node's own programs has logged."""
        tails = []
        for log in sorted(self.logs.glob("*.log")):
            tails.append(f"--- {log.name}")
            tails += log.read_text(errors="replace").splitlines()[-lines:]
        return "\n".join(tails)

    def _ctr(self, *arguments):
        return self.shell(_quoted("ctr", "--namespace", "k8s.io", *arguments))

    def _start_container(self, cleanup):
        variables = {
            "PATH": f"{CONDA_PREFIX}/bin:{Path(sys.executable).parent}:/usr/sbin:/usr/bin",
            "KUBECONFIG": "/run/node/kubeconfig",
            "LANG": "C.UTF-8",
            "NODE_CORES": self.cores,
            "NODE_MEMORY_MIB": int(self.memory_gib * 1024),
            "NODE_SHARED": self.shared,
        }
        options = ["--name", self.name, "--hostname", "node", "--rm", "--interactive"]
        options += ["--network", "none", "--cgroupns", "private"]
        options += ["--security-opt", "seccomp=unconfined", "--security-opt", "apparmor=unconfined"]
        options += [f"--cap-add={capability}" for capability in CAPABILITIES]
        options += [f"--env={name}={value}" for name, value in variables.items()]
        # containerd cannot keep its layers on Docker's own layered file system, so it has a volume.
        options += ["--tmpfs", "/run:exec", "--volume", "/var/lib"]
        options += ["--volume", f"{self.shared}:{self.shared}"]
        for folder in {"/usr", str(ROOT), str(CONDA_PREFIX), sys.prefix, sys.base_prefix}:
            options += ["--volume", f"{folder}:{folder}:ro"]
        docker("create", *options, images.node_image(self.name), "bash", INSIDE / "start.sh")

        # The node ends when this pipe closes, so it does not outlive us even if we are killed.
        # A session of its own keeps Ctrl-C from it until we have ended the commands that use it.
        with open(self.logs / "start.log", "w") as log:
            self._container = subprocess.Popen(
                ["docker", "start", "--attach", "--interactive", self.name],
                env=environment(),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        cleanup.callback(self._stop_container)

    def _await_ready(self):
        deadline = time.monotonic() + START_SECONDS
        while not (self.shared / "ready").exists():
            if self._container.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The node did not start.\n{self.log_tails()}")
            time.sleep(0.2)

    def _stop_container(self):
        # This fails if the container has already ended, and so removed itself.
        remove = ["docker", "rm", "--force", "--volumes", self.name]
        subprocess.run(remove, capture_output=True, timeout=120)
        self._container.communicate(timeout=120)


class Job(subprocess.Popen):
    """A script that runs in the node. Leaving its `with` block kills it, and all that it started.

    Docker passes no signal on to a command, so they are sent to its process group in the node.
    """

    def __init__(self, container, pid_file, command, **options):
        self._container, self._pid_file = container, pid_file
        super().__init__(command, env=environment(), start_new_session=True, **options)

    def send_signal(self, number):
        def started_or_ended():
            assert self._pid_file.exists() or self.poll() is not None

        eventually(started_or_ended)
        if self.poll() is None:
            group = self._pid_file.read_text().strip()
            # This fails if the script has just ended, which is as good.
            kill = f"kill -{int(number)} -- -{group}"
            command = ["docker", "exec", self._container, "bash", "-c", kill]
            subprocess.run(command, capture_output=True, timeout=60)

    def __exit__(self, *exception):
        self.kill()
        super().__exit__(*exception)


def _quoted(*words):
    return shlex.join(str(word) for word in words)


def _full_name(image):
    """Return an image's name as containerd spells it, with the parts that Docker leaves out."""
    first, slash, _ = image.partition("/")
    if not slash:
        image = f"library/{image}"
    names_a_host = slash and ("." in first or ":" in first or first == "localhost")
    if not names_a_host:
        image = f"docker.io/{image}"
    if ":" not in image.rpartition("/")[2]:
        image += ":latest"
    return image


def main():
    parser = argparse.ArgumentParser(description="Start a node, and keep it until Ctrl-C.")
    parser.add_argument(
        "--image", metavar="NAME", help="build the project's image, and import it under this name"
    )
    parser.add_argument("--source", default=ROOT, help="another copy of the repository to use")
    arguments = parser.parse_args()

    def import_project(node):
        if arguments.image:
            node.import_image(node.build_image(), arguments.image)
            print(f"Imported {arguments.image}. To build and import it again:")
            print(f"    kill -USR1 {os.getpid()}", flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    with contextlib.suppress(KeyboardInterrupt), Node(source=arguments.source) as node:
        print(f"The node is up, and its logs are in {node.logs}. To enter it:")
        print(f"    docker exec -it -w {node.checkout} {node.name} bash", flush=True)
        while True:
            try:
                import_project(node)
            except AssertionError as failure:
                print(failure, flush=True)
            signal.sigwaitinfo([signal.SIGUSR1])


if __name__ == "__main__":
    main()
