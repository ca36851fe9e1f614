"""examples/scripts. Their packages come from this Python, since test_python_executor.py covers installing."""

import difflib
import json
import re
import runpy
import shutil
import sys

import pytest
import torch
from safetensors.torch import load_file

from harness import ROOT, SCRIPTS, job_file, run, run_job
from hypha_bridge import HyphaError

EXAMPLES = ROOT / "examples/scripts"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def train(folder, name):
    """Run an example with an operator's own executor "python", which wins over the stock one."""
    (folder / "host.conf").write_text(f"executors.python.command = {json.dumps([sys.executable, f'{name}.py'])}")
    return run_job(folder / f"{name}.toml", "--local", 2, "--config", folder / "host.conf")


def accuracy(forward, *draws):
    import shapes

    pictures, labels = map(torch.cat, zip(*draws or [shapes.draw(400, seed=1)], strict=True))
    with torch.no_grad():
        return (forward(pictures).argmax(1) == labels).float().mean().item()


def loaded(job):
    import shapes

    model = shapes.network()
    model.load_state_dict(load_file(job["checkpoint"]))
    return model


@pytest.mark.parametrize(
    ("name", "most"), [("loader", 4), ("accelerated", 4), ("sites", 5), ("trainer", 1), ("lit", 2)]
)
def test_example_is_a_few_lines_from_its_twin(name, most):
    plain, ours = ((EXAMPLES / f"{name}{end}.py").read_text().splitlines() for end in ("_plain", ""))
    assert 0 < sum(line[0] == "+" for line in difflib.ndiff(plain, ours)) <= most


def test_script_runs_alone(folder):
    printed = run("python3", "loader.py").stderr
    assert float(re.search(r"trained alone.*test_accuracy ([\d.]+)", printed)[1]) > 0.6


@pytest.mark.parametrize("name", ["loader", "accelerated"])
def test_loop_trains_on_its_own_loader(folder, name):
    job = train(folder, name)
    assert job["samples"] == 3 * 4000
    assert accuracy(loaded(job)) == pytest.approx(job["metrics"]["test_accuracy"])
    assert job["metrics"]["test_accuracy"] > 0.8


def test_trainer_keeps_its_epochs_and_schedule(folder):
    from transformers import ResNetForImageClassification

    job = train(folder, "trainer")
    assert job["samples"] == 3 * 3000
    model = ResNetForImageClassification.from_pretrained(folder / "trainer-out")
    assert accuracy(lambda pictures: model(pictures).logits) == pytest.approx(job["metrics"]["test_accuracy"])
    assert job["metrics"]["test_accuracy"] > 0.6
    logged = re.findall(r"'learning_rate': '?([\d.e-]+)'?, 'epoch': '?([\d.]+)", job["log"])
    assert logged
    for rate, epoch in logged:
        assert float(rate) == pytest.approx(0.005 * (1 - float(epoch) / 3), abs=1e-4)
    assert re.search(r"'eval_accuracy'.*'epoch': '?2\b", job["log"])


def test_trainer_that_cannot_follow_the_jobs_epochs_is_refused(monkeypatch, tmp_path):
    from hypha_bridge import transformers as ours

    trainer = ours.Trainer(torch.nn.Linear(1, 1), ours.transformers.TrainingArguments(tmp_path))
    monkeypatch.setenv("JOB_JSON", "{}")
    monkeypatch.setattr(ours.transformers, "__version__", "4.57.6")
    with pytest.raises(HyphaError, match=r"require transformers>=5\.3"):
        trainer.train()


def test_lightning_keeps_its_epochs_and_its_checkpoint_loads(folder):
    job = train(folder, "lit")
    assert job["samples"] == 3 * 4000
    model = runpy.run_path(folder / "lit.py")["Classifier"].load_from_checkpoint(folder / "lit-out/model.ckpt")
    assert accuracy(model.network) == pytest.approx(job["metrics"]["test_accuracy"])
    assert job["metrics"]["test_accuracy"] > 0.8
    model.load_state_dict(load_file(job["checkpoint"]))


def test_lightning_steps_every_row_that_counts_and_stops_early(tmp_path):
    executor = {"command": ["python3", SCRIPTS / "lit_rows.py"]}
    train = {"samples_per_round": 160, "grace": "1m"}
    job = run_job(job_file(tmp_path, kind="train", executor=executor, train=train), "--local", 2)
    assert 2 * 403 < job["samples"] < 10 * 403
    assert sum(map(int, re.findall(r"stepped (\d+) rows", job["log"]))) >= job["samples"]


def test_sites_learn_each_others_classes_and_pool_their_scores(folder):
    runpy.run_path(folder / "make_sites.py")
    job = train(folder, "sites")
    shares = [worker["samples"] for worker in job["workers"] if worker["role"] == "trainer"]
    assert sorted(shares) == [6 * 2000, 6 * 3000]
    tests = [torch.load(folder / f"scans-{site}/test.pt") for site in (1, 2)]
    assert accuracy(loaded(job), *tests) == pytest.approx(job["metrics"]["test_accuracy"])
    assert job["metrics"]["test_accuracy"] > 0.8
