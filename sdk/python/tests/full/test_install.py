"""The package installs in a fresh environment. Its dependencies come from the cache, not the network."""

import shutil
import sys
from pathlib import Path

import pytest

from harness import CACHE, ROOT, need, run

CHECK = """
import importlib.resources, hypha_bridge, hypha_bridge.aim, hypha_bridge.tokenize
import hypha_bridge.causal_lm._source, hypha_bridge._training.trainer
print(importlib.resources.files(hypha_bridge) / "py.typed")
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_package_installs(tmp_path, monkeypatch, source):
    offline = ["--no-index", "--find-links", need(CACHE / "wheels", "run .ci/python setup")]
    monkeypatch.delenv("PYTHONPATH")
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "sdk/python", clone / "sdk/python")
    if source == "wheel":
        flags = ["--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path]
        run(sys.executable, "-m", "pip", "wheel", *offline, *flags, clone / "sdk/python")
        (requirement,) = tmp_path.glob("hypha_bridge-*-py3-none-any.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Add the package"]):
            run("git", *command, cwd=clone)
        requirement = f"git+{clone.as_uri()}#subdirectory=sdk/python"

    python = tmp_path / "fresh/bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "fresh")
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-compile", *offline, requirement)
    marker = Path(run(python, "-c", CHECK, cwd=tmp_path).stdout.strip())
    assert marker.is_file()
    assert marker.is_relative_to(tmp_path / "fresh")
