import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.stack import clean_environment

ROOT = Path(__file__).parents[2]
PACKAGES = {"polylin", "polylin_common", "polylin_master", "polylin_proto", "polylin_worker"}


def test_the_wheel_holds_five_packages_and_solves_outside_the_checkout(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == PACKAGES
    code = (
        "import polylin\n"
        "with polylin.local(1) as cluster:\n"
        "    print(polylin.__file__, cluster.preprocess([[2]]).solve([6]).x[0].round(6))"
    )
    environment = clean_environment(PYTHONPATH=str(site))
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert output.decode().split() == [str(site / "polylin/__init__.py"), "3.0"]


@pytest.mark.parametrize(
    ("python", "processor", "has_wheels"),
    [
        ("3.11", "x86_64", True),
        ("3.14", "x86_64", True),
        ("3.15", "x86_64", False),
        ("3.11", "aarch64", False),
    ],
)
def test_pyamg_and_pymetis_are_required_only_where_they_have_wheels(python, processor, has_wheels):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    markers = {each.name: each.marker for each in map(Requirement, listed)}
    platform = {"python_version": python, "sys_platform": "linux", "platform_machine": processor}
    assert [markers[name].evaluate(platform) for name in ("pyamg", "pymetis")] == [has_wheels] * 2
