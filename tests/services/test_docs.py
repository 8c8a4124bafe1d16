"""The manual's examples, run as they stand."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import polylin
from tests.reference import true_residual
from tests.stack import clean_environment, metrics_text

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/compat.md"])
def test_the_python_example(page):
    examples = blocks(page, "python")
    assert examples
    for code in examples:
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_each_example_checks_its_own_answer(path, env):
    command, environment = [sys.executable, path], clean_environment(**env)
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=120)
    assert (done.returncode, done.stderr) == (0, "") and done.stdout
    assert f"examples/{path.name}" in (ROOT / "docs/tutorial.md").read_text()


WITH_THE_NEW_METHOD = """
from polylin_master.methods import METHODS
METHODS["linear"]["richardson"] = Richardson
import runpy
runpy.run_module("polylin", run_name="__main__")
"""


def test_the_method_that_the_development_page_adds(stack):
    (code,) = blocks("docs/development.md", "python")
    workers = ",".join(worker.address for worker in stack.workers(3))
    command = [sys.executable, "-c", code + WITH_THE_NEW_METHOD, "master", "--workers", workers]
    master = stack._start([*command, "--state-dir", stack.state]).ready()
    matrix, y = polylin.gallery.convection(6), np.ones(36)
    system = stack.connect(master).preprocess(polylin.Linear(matrix, "richardson"))
    system.update(2 * matrix)
    master.restart()
    result = system.solve(y, trans="T")
    assert result.method == "richardson" and true_residual(2 * matrix.T, result.x, y) <= 1e-8


def test_the_development_page_names_code_that_exists():
    text = " ".join((ROOT / "docs/development.md").read_text().split())
    named = re.findall(r"`([\w.]+)` \(`([\w/]+\.py)`\)", text)
    assert len(named) > 25
    for name, path in named:
        file = ROOT / path if (ROOT / path).exists() else ROOT / "master/polylin_master" / path
        for part in name.split("."):
            assert re.search(rf"(class|def) {part}\b", file.read_text()), (name, path)


def test_buf_curl_solves_with_the_proto_files_or_reflection_and_plain_json(stack):
    _, master, _ = stack.cluster(2)
    (script,) = blocks("docs/grpc.md", "sh")
    script = script.replace("127.0.0.1:7070", master.address)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def answer(script):
        environment = clean_environment(PATH=path)
        output = subprocess.check_output(
            ["sh", "-ec", script], cwd=ROOT, env=environment, text=True
        )
        return json.loads("[" + re.sub(r"(?m)^}\n{", "},{", output) + "]")[1]

    assert answer(script)["x"] == pytest.approx([1, 2])
    assert answer(script.replace("--schema proto ", ""))["report"]["outcome"] == "converged"
    limited = answer(script.replace('"y":', '"options": {"maxIterations": 1}, "y":'))
    assert "x" not in limited
    assert len(limited["lastIterate"]) == 2


def test_the_metrics_page_lists_exactly_what_is_exported(stack):
    _, master, workers = stack.cluster(1)
    text = "".join(metrics_text(service.metrics_address) for service in (master, *workers))
    exported = set(re.findall(r"# TYPE polylin_(\w+)", text))
    rows = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs/metrics.md").read_text())
    assert set(re.findall(r"`(\w+)", " ".join(rows))) == exported


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
