"""examples/pytorch, on Fashion-MNIST."""

import difflib
import re
import runpy

import pytest
import torch
from safetensors.torch import load_file

from harness import ROOT, run, run_job

EXAMPLE = ROOT / "examples/pytorch"


@pytest.fixture
def example(tmp_path, fashion):
    for name in ("fashion.py", "plain.py", "train.py", "job.toml"):
        text = (EXAMPLE / name).read_text()
        (tmp_path / name).write_text(re.sub(r"(epochs ?= ?)2", r"\g<1>1", text))
    (tmp_path / "fashion-mnist").symlink_to(fashion)
    return tmp_path


def test_example_differs_from_its_twin_by_four_lines():
    plain, train = ((EXAMPLE / name).read_text().splitlines() for name in ("plain.py", "train.py"))
    changes = [line[0] for line in difflib.ndiff(plain, train)]
    assert (changes.count("+"), changes.count("-")) == (4, 2)


def test_twin_trains_without_hypha(example):
    printed = run("python3", "plain.py", cwd=example).stdout
    assert float(re.search(r"'accuracy': tensor\(([\d.]+)", printed)[1]) > 0.8


@pytest.mark.parametrize("streaming", [False, True], ids=["blocking", "int4-streaming"])
def test_example_trains_and_its_checkpoint_loads(example, streaming):
    if streaming:
        (example / "job.toml").write_text(re.sub(r"# (\w+ = )", r"\1", (example / "job.toml").read_text()))
    job = run_job(example / "job.toml", "--local", 2)
    assert job["samples"] == 60_000
    assert (job["update_bytes"] < 2_000_000) == streaming

    fashion = runpy.run_path(example / "fashion.py")
    model, test = fashion["network"]().eval(), fashion["rows"](example / "fashion-mnist/test")
    model.load_state_dict(load_file(job["checkpoint"]))
    with torch.no_grad():
        accuracy = (model(test["inputs"][:, None] / 255).argmax(1) == test["labels"]).float().mean().item()
    print(f"accuracy {accuracy:.4f}, update_bytes {job['update_bytes']}")
    assert accuracy == pytest.approx(job["metrics"]["test_accuracy"], abs=1e-3)
    assert accuracy > 0.8
    assert model[1].num_batches_tracked > 0
