import os
import shutil
import sys
from pathlib import Path

import pytest

from harness import CACHE, ROOT, SOURCE, need, run

# Set before transformers is imported, here or in a task.
os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_CACHE=str(CACHE / "huggingface/hub"), GLOO_SOCKET_IFNAME="lo")
if sys.platform == "darwin":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0"


@pytest.fixture(scope="session", autouse=True)
def _environment(tmp_path_factory):
    """Put hypha and this Python first on the PATH. TEST_HYPHA names a binary that is already built."""
    folder = tmp_path_factory.mktemp("bin")
    if built := os.environ.get("TEST_HYPHA"):
        shutil.copy(built, folder / "hypha")
    else:
        run("go", "build", "-o", folder / "hypha", ".", cwd=ROOT)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ.update(PATH=path, PYTHONPATH=str(SOURCE), XDG_STATE_HOME=str(folder / "state"))


@pytest.fixture(scope="session")
def opticks():
    return Path(run("go", "env", "GOROOT").stdout.strip(), "src/testdata/Isaac.Newton-Opticks.txt")


@pytest.fixture(scope="session")
def fashion(tmp_path_factory):
    source = need(Path("/usr/share/datasets/fashion-mnist"), "install Debian's dataset-fashion-mnist")
    folder = tmp_path_factory.mktemp("datasets") / "fashion-mnist"
    run("hypha", "data", "prepare", source, "--out", folder)
    return folder
