"""The jobs of examples/huggingface, on a part of the text that two cores get through in seconds."""

import http.client
import json
import os
import re
import shutil
import signal
import urllib.request
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from harness import PATIENCE, ROOT, Background, run, run_job

MODEL = "distilbert/distilgpt2"
EXAMPLE = ROOT / "examples/huggingface"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, opticks):
    folder = tmp_path_factory.mktemp("distilgpt2")
    (folder / "text").write_text(opticks.read_text()[20_000:37_000])
    flags = ["--model", MODEL, "--out", folder / "opticks", "--context", 32, "--holdout", 0.25]
    run("python3", "-m", "hypha_bridge.tokenize", folder / "text", *flags)
    return folder


def rows(folder, split):
    return torch.cat([load_file(p)["input_ids"] for p in folder.glob(f"opticks/**/{split}-*.safetensors")]).long()


def held_out_loss(model, folder):
    with torch.no_grad():
        return model.eval()(rows(folder, "test"), labels=rows(folder, "test")).loss.item()


@pytest.fixture(scope="module")
def alone(folder):
    """The held-out loss before and after one process trains on one worker's share, with the executor's settings."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    before = held_out_loss(model, folder)
    optimizer = torch.optim.AdamW(model.train().parameters(), fused=True)
    batches = rows(folder, "train").chunk(2)[0].split(4)
    for step, batch in enumerate(batches):
        progress = step / len(batches)
        optimizer.param_groups[0]["lr"] = 2e-5 * min(progress / 0.03, 1, (1 - progress) / 0.3)
        model(batch, labels=batch).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        optimizer.zero_grad()
    return before, held_out_loss(model, folder)


def fine_tune(folder, name, more=""):
    text = (EXAMPLE / "train.toml").read_text().replace("samples_per_round = 128", "samples_per_round = 32")
    (folder / f"{name}.toml").write_text(text + 'evaluate_every = 100\ngrace = "10m"\n' + more)
    return run_job(folder / f"{name}.toml", "--local", 2)


@pytest.fixture(scope="module")
def tuned(folder):
    return fine_tune(folder, "blocking")


def check(job, folder, alone):
    before, one_share = alone
    loss = held_out_loss(AutoModelForCausalLM.from_pretrained(job["out"]), folder)
    print(f"held-out loss: {before:.3f} at first, {one_share:.3f} on one share, {loss:.3f} with two workers")
    assert loss <= one_share < before
    assert job["metrics"]["test_loss"] == pytest.approx(loss, abs=1e-3)
    assert job["samples"] == len(rows(folder, "train"))
    assert len([worker for worker in job["workers"] if worker["samples"]]) == 2
    assert AutoTokenizer.from_pretrained(job["out"]).encode("Hello world") == [15496, 995]


def test_two_workers_do_no_worse_than_one_on_its_share(tuned, folder, alone):
    check(tuned, folder, alone)


def test_so_they_do_with_int4_and_streaming(folder, alone):
    job = fine_tune(folder, "streaming", 'codec = "int4"\nfragments = 2\n')
    check(job, folder, alone)
    assert job["update_bytes"] < (job["rounds"] + 1) * 2 * 2 * 82e6 * 4 / 7  # two trainers, both ways


def test_completion_streams_while_a_replica_is_killed_and_replaced(tuned, folder):
    shutil.copytree(Path(tuned["out"]), folder / "tuned", ignore=shutil.ignore_patterns(".*"))
    (folder / "serve.toml").write_text((EXAMPLE / "serve.toml").read_text().replace("port = 8080", ""))

    def complete():
        body = json.dumps({"prompt": "The Rays of Light", "max_tokens": 48, "seed": 1}).encode()
        return urllib.request.urlopen(url + "/generate", body, timeout=PATIENCE)

    def finish(response):
        try:
            return response.read()
        except (http.client.IncompleteRead, ConnectionError):
            return None

    with Background("hypha", "job", "run", folder / "serve.toml", "--local", 2, "--out", folder / "served") as job:
        job.expect("replica .* is ready")
        job.expect("replica .* is ready")
        url = re.search(r"(?<=serving at )http://127\.0\.0\.1:\d+", job.output)[0]
        victim, survivor = job.descendants("hypha_bridge.causal_lm")

        # Each goes to the less busy replica, so there is one on each.
        streams = [complete(), complete()]
        starts = [stream.read(1) for stream in streams]
        os.kill(victim, signal.SIGKILL)
        ends = [finish(stream) for stream in streams]
        (text,) = [start + end for start, end in zip(starts, ends, strict=True) if end is not None]
        assert len(text.split()) > 10
        assert complete().read() == text

        job.expect("replica .* is ready")
        replicas = job.descendants("hypha_bridge.causal_lm")
        assert len(replicas - {victim, survivor}) == 1
        assert [stream.read() for stream in [complete(), complete()]] == [text, text]
