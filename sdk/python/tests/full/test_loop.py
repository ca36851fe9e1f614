"""Training loops as people write them, against scripted orders."""

import dataclasses
import json
import pickle
from contextlib import closing

import numpy as np
import pytest
import torch
from torch import nn

import hypha_bridge
from standin import StandIn, pack, unpack


@pytest.fixture
def bridge(tmp_path, monkeypatch, request):
    """A job of one turn, of four batches, for nn.Linear(2, 1) with a frozen bias."""
    samples = getattr(request, "param", 8)
    with closing(StandIn(tmp_path)) as bridge:
        monkeypatch.setenv("JOB_JSON", json.dumps(dataclasses.asdict(bridge.task)))
        rows = bridge.blob(pack(x=np.ones((8, 2), np.float32)), dataset=True)
        turn = {"number": 0, "needs": 0, "samples": samples, "before": 0, "total": 8}
        turn["ranges"] = [{"epoch": 0, "slice": 0, "start": 0, "end": 8, "blob": rows}]
        training = {"seed": 0, "batch_size": 2, "samples": 8, "fragments": 1, "stripes": 1, "codec": "none"}
        training["data"] = {"tensors": [{"name": "x", "dtype": "F32", "shape": [2]}]}
        base = {
            "weights": bridge.blob(pack({"format": "hypha.base/1"}, weight=np.zeros((1, 2), np.float32))),
            "frozen": bridge.blob(pack({"format": "hypha.frozen/1"}, bias=np.zeros(1, np.float32))),
        }
        order = {"generation": 1, "training": training, "base": base, "start": {"version": 0}}
        bridge.order({**order, "trainer": {"turns": [turn]}})
        bridge.on_report = lambda report: report["sent"] and bridge.order({**order, "trainer": {"done": True}})
        yield bridge


@pytest.fixture
def model():
    model = nn.Linear(2, 1)
    model.bias.requires_grad_(False)
    return model


def test_accumulation_amp_and_a_scheduler_work_together(bridge, model):
    job, scaler = hypha_bridge.join(model), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1 - job.progress)
    for number, batch in enumerate(job.batches(), 1):
        with torch.autocast("cpu", torch.bfloat16):
            loss = model(batch["x"]).mean()
        scaler.scale(loss / 2).backward()
        if number % 2 == 0:
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()
            scheduler.step()
            job.step(loss=loss, plain=loss.item(), number=np.int64(number))
    (sent,) = bridge.report["sent"]
    assert (sent["samples"], sent["metrics"]) == (8, {"loss": -1, "plain": -1, "number": 3})
    delta = unpack(bridge.files[sent["stripes"][0]["digest"]])["weights"].view(np.float32)
    assert delta[0, :2].tolist() == [-1.75, -1.75]


def test_script_may_evaluate_after_the_job_has_ended(bridge, model, monkeypatch):
    job, optimizer = hypha_bridge.join(model), torch.optim.SGD(model.parameters())
    for batch in job.batches():
        model(batch["x"]).sum().backward()
        optimizer.step()
    monkeypatch.setattr("hypha_bridge._training.trainer._REPORT_EVERY", 0)
    job._scored()  # as Trainer.evaluate does for each batch
    assert bridge.report["scored"] == 0


def test_layer_that_thaws_in_the_loop_is_refused_by_name(bridge, model):
    batches = hypha_bridge.join(model).batches()
    next(batches)
    model.requires_grad_(True)
    with pytest.raises(hypha_bridge.HyphaError, match='"bias" was frozen when the loop began'):
        list(batches)


def test_layer_that_is_added_in_the_loop_is_named(bridge, model, caplog):
    for _ in hypha_bridge.join(model).batches():
        model.head = nn.Linear(1, 1)
    assert sum('"head.bias" was added after the loop began' in message for message in caplog.messages) == 1


@pytest.mark.parametrize(("bridge", "warnings"), [(8, 0), (7, 1)], indirect=["bridge"])
def test_lone_row_for_batch_norm_comes_with_the_remedy(bridge, model, caplog, warnings):
    model.norm = nn.BatchNorm1d(1, affine=False, track_running_stats=False)
    list(hypha_bridge.join(model).batches())
    assert sum("data.drop_last" in message for message in caplog.messages) == warnings


def test_average_in_a_frozen_parameter_is_refused_by_name(bridge, model):
    def loop():
        for _ in hypha_bridge.join(model).batches():
            model.bias.data.lerp_(torch.ones(1), 0.01)

    with pytest.raises(hypha_bridge.HyphaError, match=r'"bias" requires no gradient.*register_buffer'):
        loop()


def test_batches_cannot_be_read_in_a_loaders_process(bridge, model):
    job = hypha_bridge.join(model)

    class Stream(torch.utils.data.IterableDataset):
        def __iter__(self):
            return job.batches()

    with pytest.raises(Exception, match="must be read in the process that trains"):
        next(iter(torch.utils.data.DataLoader(Stream(), batch_size=None, num_workers=1)))
    with pytest.raises(hypha_bridge.HyphaError, match="must be read in the process that trains"):
        pickle.dumps(job)


def test_own_data_beside_a_dataset_is_refused(bridge, model):
    with pytest.raises(hypha_bridge.HyphaError, match=r"remove data\.dataset"):
        next(hypha_bridge.join(model).batches(range(8)))
