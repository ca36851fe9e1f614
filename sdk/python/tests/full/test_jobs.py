"""Scripts as the tasks of real jobs."""

import json
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

from harness import SCRIPTS, host, hub, job_file, run, run_job, until


@pytest.fixture
def line(tmp_path):
    """A bare folder of 401 rows, in which y = 2 x0 - 3 x1."""
    x = torch.randn(401, 2, generator=torch.Generator().manual_seed(0))
    (tmp_path / "line").mkdir()
    for name in ("train", "test"):
        tensors = {"id": torch.arange(401), "x": x, "y": x @ torch.tensor([[2.0], [-3.0]])}
        save_file(tensors, tmp_path / f"line/{name}.safetensors")
    return tmp_path / "line"


def test_bridge_fetches_sends_receives_and_stores(tmp_path):
    (tmp_path / "page").write_text("hello")
    with hub({"/page": tmp_path / "page"}) as url:
        executor = {"command": ["python3", SCRIPTS / "talk.py"], "url": url + "/page"}
        job = run_job(job_file(tmp_path, kind="run", executor=executor), "--local", 2)
    results = [json.loads(path.read_text()) for path in tmp_path.glob("job-out/[!.]*/result.json")]
    expected = {"note": True, "present": {"threads": 1}, "absent": None, "fetched": "hello", "refusal": "forbidden"}
    assert results == [expected, expected]
    assert job["metrics"] == {"score": 0.5}


def test_ranks_under_torchrun_act_as_one_trainer(tmp_path, line):
    torchrun = ["python3", "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    file = job_file(
        tmp_path,
        kind="train",
        executor={"command": [*torchrun, "--nproc-per-node=2", SCRIPTS / "ranks.py"], "records": tmp_path},
        data={"dataset": line, "batch_size": 8},
        train={"samples_per_round": 80, "outer_momentum": 0.3},
    )
    job = run_job(file, "--local", 1)
    first, second = (json.loads(path.read_text()) for path in sorted(tmp_path.glob("*-[01].json")))
    for key in ("weights", "progress"):
        assert [step[key] for step in first] == [step[key] for step in second]
    assert first.pop()["weights"] == second.pop()["weights"] == load_file(job["checkpoint"])["weight"].tolist()
    *whole, last = [a["rows"] + b["rows"] for a, b in zip(first, second, strict=True)]
    assert last[0] == last[1], "with one row left, both ranks take it"
    assert sorted([row for rows in whole for row in rows] + last[:1]) == list(range(401))
    assert {len(step["rows"]) for step in first[:-1]} == {4}
    assert [worker["samples"] for worker in job["workers"] if worker["role"] == "trainer"] == [401]
    assert job["metrics"]["rank"] == 1, "the last row's metrics count once"
    assert load_file(job["checkpoint"])["weight"].tolist() == [pytest.approx([2, -3], abs=0.3)]


def test_trainers_whose_shapes_differ_fail_the_job_with_the_tensor(tmp_path, line):
    script = f"""
import os, signal, torch, hypha_bridge
try:
    os.mkdir({str(tmp_path / "first")!r})
    width = 1
except FileExistsError:
    width = 2
for batch in hypha_bridge.join(torch.nn.Linear(width, 1)).batches():
    signal.pause()
"""
    file = job_file(tmp_path, kind="train", executor={"command": ["python3", "-c", script]}, data={"dataset": line})
    job = run_job(file, "--local", 2, expect="failed")
    assert '"weight" is a weight tensor, F32 [1, ' in job["reason"]
    assert "every trainer must build the same model" in job["reason"]


def test_missing_package_fails_the_job_with_its_name(tmp_path, line):
    executor = {"command": ["python3", "-c", "import not_installed"]}
    file = job_file(tmp_path, kind="train", executor=executor, data={"dataset": line})
    assert "No module named 'not_installed'" in run_job(file, "--local", 1, expect="failed")["reason"]


@pytest.fixture(scope="module")
def mixed_network(tmp_path_factory, fashion):
    """Two workers that offer "mlp": one runs the stock Go executor, and the other its twin in Python."""
    folder = tmp_path_factory.mktemp("mixed")
    twin = {"mlp": {"plugin": "process", "command": [sys.executable, "-c", (SCRIPTS / "twin.py").read_text()]}}
    with (
        host(folder / "go", datasets=fashion.parent) as address,
        host(folder / "python", roles=["worker"], peer=[address], executors=twin),
    ):
        until(lambda: json.loads(run("hypha", "status", "--json", "--state", folder / "go").stdout)["peers"])
        yield folder / "go"


@pytest.mark.parametrize(
    "train",
    [{"codec": "int4", "fragments": 3, "aggregators": 2}, {"codec": "topk"}],
    ids=lambda train: train["codec"],
)
def test_go_and_python_trainers_share_a_job(tmp_path, mixed_network, train):
    file = job_file(
        tmp_path,
        kind="train",
        workers={"executor": "mlp", "count": 2, "memory": "2GiB"},
        data={"dataset": "fashion-mnist"},
        train={"samples_per_round": 6400, "grace": "10m", **train},  # Go would finish before PyTorch has started
    )
    job = run_job(file, "--state", mixed_network)
    shares = [worker["samples"] for worker in job["workers"] if worker["role"] == "trainer"]
    print(shares, job["metrics"])
    assert (len(shares), sum(shares)) == (2, 60_000)
    assert min(shares) > 0
    assert "reloading the weights" not in job["log"], "each update must lead both to the same bits"
    assert job["metrics"]["test_accuracy"] > 0.78
