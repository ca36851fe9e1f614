"""The executor "python" and private folders, on a confined worker, with jobs from a Client."""

import os
import shutil
import sys
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import load_file

import hypha_bridge
from harness import CACHE, Background, job_file, need, run, until, write_toml

SCRIPT = """\
# /// script
# dependencies = ["borrowed", "hypha_bridge"]
# ///
import os, torch, hypha_bridge

assert hypha_bridge.__file__.startswith(os.environ["WORK_DIR"])
model = torch.nn.Linear(1, 1, bias=False)
job = hypha_bridge.join(model)
optimizer = torch.optim.SGD(model.parameters(), job.settings["rate"])
slope = float((job.private_path / "slope").read_text())
for x in job.batches(torch.ones(2000, 1)):
    loss = (model(x) - slope * x).square().mean()
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    job.step(loss=loss)
"""


def wheel(folder, name, files, requires=""):
    info = f"{name}-1.dist-info"
    files |= {
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n{requires}",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/RECORD": "",
    }
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w") as archive:
        for path, text in files.items():
            archive.writestr(path, text)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A host whose only index is a folder. Its wheel "borrowed" lends this Python's PyTorch."""
    folder = tmp_path_factory.mktemp("site")
    index, tools = folder / "shared/index", folder / "tools"
    shutil.copytree(need(CACHE / "wheels", "run .ci/python setup"), index)
    wheel(index, "borrowed", {"borrowed.pth": sysconfig.get_path("purelib")}, "Requires-Dist: hypha_bridge\n")
    wheel(index, "hypha_bridge", {"squatter.pth": "import os; os._exit(9)"})
    tools.mkdir()
    (tools / "uv").symlink_to(need(Path(sys.prefix, "bin/uv"), "run .ci/python setup"))
    (tools / "python3").symlink_to(Path(sys.executable).resolve())
    for name in ("scans", "secrets"):
        (index.parent / name).mkdir()  # within task_paths, which must not open it
        (index.parent / name / "slope").write_text("3")
    uv = {"UV_OFFLINE": "1", "UV_FIND_LINKS": index, "UV_PYTHON_DOWNLOADS": "never"}
    config = {"name": "lab", "allow_commands": True, "cpu": 2, "memory": "8GiB", "drain": "1s", "task_env": list(uv)}
    config["task_paths"] = [sys.prefix, sys.base_prefix, index.parent]
    config["private"] = {
        "scans": {"path": "shared/scans", "schedulers": ["lab"]},
        "secrets": {"path": "shared/secrets", "schedulers": ["clinic"]},
    }
    variables = [f"{name}={value}" for name, value in {**uv, "PATH": f"{tools}{os.pathsep}/usr/bin"}.items()]
    flags = ["--state", folder / "state", "--config", write_toml(folder / "host.toml", config)]
    assert "uv made an environment" in run("env", *variables, shutil.which("hypha"), "doctor", *flags).stdout
    with Background("env", *variables, shutil.which("hypha"), "host", *flags) as host:
        host.expect("--peer ")
        yield folder


def submit(site, folder, script, changes=None, **keys):
    (folder / "script.py").write_text(script)
    keys["executor"] = {"script": "script.py", **keys.get("executor", {})}
    file = job_file(folder, **{"kind": "run", "workers": {"executor": "python", "memory": "2GiB"}, **keys})
    return hypha_bridge.Client(site / "state").submit(file, changes)


def waiting_for(job, words):
    def reason():
        with pytest.raises(TimeoutError) as waiting:
            job.wait(0)
        return str(waiting.value)

    until(lambda: words in reason())
    job.cancel()


def test_script_with_a_header_trains_and_its_environment_is_kept(site, tmp_path):
    keys = {"kind": "train", "data": {"private": "scans"}, "train": {"sites_aggregate": True}}
    job = submit(site, tmp_path, SCRIPT, {"executor.rate": np.float32(0.25)}, **keys).wait()
    assert (job.state, job.show()["samples"]) == ("succeeded", 2000)
    assert load_file(job.export(tmp_path / "model") / "model.safetensors")["weight"].item() == pytest.approx(
        3, abs=0.01
    )
    assert "loss" in job.metrics
    assert "+ borrowed==1" in job.logs()

    header = SCRIPT[: SCRIPT.index("import")]
    second = submit(site, tmp_path, header + "import sys; open(sys.prefix + '/mine', 'w')")
    with pytest.raises(hypha_bridge.HyphaError, match=r"PermissionError.*/mine"):
        second.wait()
    assert "installing" not in second.logs()


def test_package_that_must_be_built_is_installed_for_its_task_alone(site, tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/own.py").write_text('"""Ours."""\n__version__ = "1"\n')
    (tmp_path / "own/pyproject.toml").write_text(
        'build-system = {requires = ["flit_core"], build-backend = "flit_core.buildapi"}\n'
        'project = {name = "own", dynamic = ["version", "description"]}\n'
    )
    script = "import os, own; assert own.__file__.startswith(os.environ['WORK_DIR'] + '/.python')"
    job = submit(site, tmp_path, script, files=["own"], executor={"requirements": ["./own"]}).wait()
    assert "for this task alone" in job.logs()


def test_failure_quotes_the_resolver(site, tmp_path):
    with pytest.raises(hypha_bridge.HyphaError, match=r"borrowed==2.*unsatisfiable"):
        submit(site, tmp_path, "", executor={"requirements": ["borrowed==2"]}).wait()


def test_worker_without_uv_says_how_to_get_it(site, tmp_path):
    (site / "tools/uv").rename(site / "uv")
    try:
        waiting_for(submit(site, tmp_path, ""), "pipx install uv")
    finally:
        (site / "uv").rename(site / "tools/uv")


def test_private_folder_is_only_for_its_schedulers_jobs_that_ask(site, tmp_path):
    waiting_for(submit(site, tmp_path, "", kind="train", data={"private": "secrets"}), 'no folder "secrets"')
    waiting_for(submit(site, tmp_path, "", kind="train", data={"private": "scans"}), "is one of the job's sites")
    executor = {"command": ["cat", site / "shared/scans/slope"]}
    with pytest.raises(hypha_bridge.HyphaError, match="Permission denied"):
        hypha_bridge.Client(site / "state").submit(job_file(tmp_path, kind="run", executor=executor)).wait()
