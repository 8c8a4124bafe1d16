"""The node itself: that it keeps to its container, and offers what the other tests rely on."""

import json
import signal

import pytest

from tests.deploy.engine import eventually, inspect
from tests.kubernetes.programs import MissingPrograms, require_programs

# The pod lists its volume and writes to it, and then waits.
POD_WITH_VOLUME = """
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{name: state}}
spec:
  accessModes: [{access_mode}]
  resources: {{requests: {{storage: 20Gi}}}}
---
apiVersion: v1
kind: Pod
metadata: {{name: writer}}
spec:
  terminationGracePeriodSeconds: 1
  securityContext: {{fsGroup: 10001}}
  containers:
    - name: writer
      image: {image}
      command: [sh, -c, "ls /state && touch /state/file && echo written && exec sleep infinity"]
      volumeMounts: [{{name: state, mountPath: /state}}]
  volumes: [{{name: state, persistentVolumeClaim: {{claimName: state}}}}]
"""


def test_the_error_for_missing_programs_says_how_to_install_them(tmp_path):
    with pytest.raises(MissingPrograms) as error:
        require_programs(conda_prefix=tmp_path, debian_path=tmp_path)
    error.match(r"kubelet\..* `make \.venv/kubernetes`")
    error.match(r"`apt-get install conntrack containerd containernetworking-plugins ")


def test_no_route_leads_out_of_the_node(node):
    assert inspect(node.name)["HostConfig"]["NetworkMode"] == "none"
    [default] = json.loads(node.shell("ip -json route show default"))
    [link] = json.loads(node.shell(f"ip -json link show {default['dev']}"))
    # ip gives the other end of a link by name only if that is in the same network namespace.
    assert link["link"] == "node1"


def test_the_settings_and_files_of_the_machine_are_read_only(node):
    for path in ("/proc/sys/vm/swappiness", "/proc/sys/kernel/pid_max", "/usr", __file__):
        options = node.shell(f"findmnt --noheadings --output OPTIONS --target '{path}'")
        assert options.startswith("ro,")


def test_kubectl_knows_no_cluster_but_the_node(node):
    servers = node.kubectl("config", "view", "--output=jsonpath={.clusters[*].cluster.server}")
    assert servers == "https://127.0.0.1:6443"


def test_a_script_stops_at_its_first_failure(node):
    done = node.run('cat; echo "$WORD" >&2; (exit 3); echo late', {"WORD": "oops"}, stdin="input")
    assert (done.returncode, done.stdout, done.stderr) == (3, "input", "oops\n")


def test_a_job_ends_with_all_that_it_started(node):
    with node.popen("sleep infinity & echo $!; wait") as job:
        child = int(job.stdout.readline())
    eventually(lambda: node.shell(f"test ! -e /proc/{child}"))


def test_a_script_that_takes_too_long_is_ended(node):
    with pytest.raises(TimeoutError, match=r"so far\n$"):
        node.shell("echo so far; sleep infinity", timeout=3)


@pytest.fixture
def writer(node, image, request):
    """A running pod with a volume, in the namespace `scratch`, which is new for each test."""
    access_mode = getattr(request, "param", "ReadWriteOnce")
    node.kubectl("create", "namespace", "scratch")
    try:
        manifest = POD_WITH_VOLUME.format(image=image, access_mode=access_mode)
        eventually(lambda: node.kubectl("-n", "scratch", "apply", "-f", "-", stdin=manifest))
        node.kubectl("-n", "scratch", "wait", "pod/writer", "--for=condition=Ready", "--timeout=2m")
        yield "writer"
    finally:
        node.kubectl("delete", "namespace", "scratch")


@pytest.mark.parametrize("writer", ["ReadWriteMany"], indirect=True)
def test_a_claim_gets_an_empty_volume_that_its_pod_can_write_to(node, writer):
    def has_written():
        assert node.kubectl("-n", "scratch", "logs", writer) == "written"

    eventually(has_written)


def test_a_container_can_be_frozen_thawed_and_killed(node, writer):
    def has_state(state):
        assert state in node.kubectl("-n", "scratch", "exec", writer, "--", "cat", "/proc/1/status")

    def has_restarted():
        assert node.container_id(writer, "scratch") != container

    container = node.container_id(writer, "scratch")
    node.freeze(container)
    eventually(lambda: has_state("(stopped)"))
    node.thaw(container)
    eventually(lambda: has_state("(sleeping)"))
    node.signal(container, signal.SIGKILL)
    eventually(has_restarted)
