"""Installed outside the checkout. The dependencies are this environment's, so no network is needed."""

import os
import shutil
import subprocess
import sys

import pytest

import jaxmp
from tests.paths import ROOT

PIP = [sys.executable, "-m", "pip", "-q"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_solves_a_problem(origin, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxmp", source / "jaxmp", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "experiments", source / "experiments")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if origin == "wheel":
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "A copy"]):
            run("git", *command, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)

    assert (site / "jaxmp" / "py.typed").exists() and not (site / "experiments").exists()
    assert (site / f"jaxmp-{jaxmp.__version__}.dist-info").exists()
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    locate = "import importlib.util; print(importlib.util.find_spec('jaxmp').origin)"
    assert str(site) in run(sys.executable, "-c", locate, **elsewhere)
    demo = ROOT / "examples" / "cost-times-time.json"
    assert ": optimal" in run(site / "bin" / "jaxmp", "solve", demo, **elsewhere)
