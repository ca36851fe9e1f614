"""The stock executor as an operator offers it: confined, and with allow_commands off. The model is tiny."""

import json
import sys
import urllib.error
import urllib.request
from pathlib import Path

import openai
import peft
import pytest
import torch
from safetensors.torch import load_file, save_file
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from harness import PATIENCE, Background, host, hub, job_file, run, run_job
from hypha_bridge import tokenize
from tiny import run_command

TOKEN = "hf_notToBeShown0123456789"


@pytest.fixture(scope="module")
def tiny(tmp_path_factory, opticks):
    """A folder with a sharded model, and a dataset for it."""
    folder = tmp_path_factory.mktemp("tiny")
    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train([str(opticks)], vocab_size=300, special_tokens=["<end>"], show_progress=False)
    tokenizer.save(str(folder / "bpe.json"))
    PreTrainedTokenizerFast(tokenizer_file=str(folder / "bpe.json"), eos_token="<end>").save_pretrained(folder / "tiny")
    torch.manual_seed(0)
    config = GPT2Config(vocab_size=300, n_positions=64, n_embd=32, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0)
    GPT2LMHeadModel(config).save_pretrained(folder / "tiny", max_shard_size="50KB")
    (folder / "text").write_text(opticks.read_text()[:20_000])
    flags = ["--model", folder / "tiny", "--out", folder / "datasets/text", "--context", 32]
    run_command(tokenize, folder / "text", *flags)
    return folder


@pytest.fixture(scope="module")
def state(tiny):
    files = {f"/team/tiny/resolve/main/{path.name}": path for path in (tiny / "tiny").iterdir()}
    without_transformers = "import sys; sys.modules['transformers'] = None; import hypha_bridge.causal_lm.__main__"
    executors = {
        "causal-lm": {"plugin": "process", "command": [sys.executable, "-m", "hypha_bridge.causal_lm"]},
        "incomplete": {"plugin": "process", "command": [sys.executable, "-c", without_transformers]},
    }
    with hub(files, TOKEN) as url, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HF_ENDPOINT", url)
        with host(tiny / "host", datasets=tiny / "datasets", fetch_hosts=["127.0.0.1"], executors=executors):
            yield tiny / "host"


def train(state, folder, expect, files=(), workers=None, **settings):
    file = job_file(
        folder,
        kind="train",
        files=list(files),
        workers={"executor": "causal-lm", "memory": "2GiB", **(workers or {})},
        executor={"model": "team/tiny", "token": TOKEN, **settings},
        data={"dataset": "text", "batch_size": 16},
        train={"samples_per_round": 96},
    )
    job = run_job(file, "--state", state, expect=expect)
    for command in (["logs"], ["show"], ["show", "--json"]):
        assert TOKEN not in run("hypha", "job", *command, job["id"], "--state", state).stdout
    assert TOKEN not in json.dumps(job)
    assert not any(TOKEN.encode() in path.read_bytes() for path in Path(job["out"]).iterdir() if path.is_file())
    return job


def test_private_sharded_model_trains_in_bf16_with_frozen_layers(state, tiny, tmp_path):
    settings = {"dtype": "bfloat16", "freeze": ["*.h.0.*"], "micro_batch_size": 6, "gradient_checkpointing": True}
    job = train(state, tmp_path, "succeeded", learning_rate=0.01, **settings)
    assert job["metrics"]["test_loss"] < 5, "it starts at log(300), which is 5.7"
    before = AutoModelForCausalLM.from_pretrained(tiny / "tiny", dtype=torch.bfloat16).state_dict()
    model = AutoModelForCausalLM.from_pretrained(job["out"])
    assert model.lm_head.weight is model.transformer.wte.weight
    unchanged = {name for name, value in model.state_dict().items() if torch.equal(value, before[name].float())}
    assert unchanged == {name for name in before if ".h.0." in name}


def test_adapter_is_trained_and_served_while_each_task_fetches_the_base(state, tiny, tmp_path):
    (tmp_path / "job-out").mkdir()
    (tmp_path / "job-out/model.safetensors").touch()
    job = train(state, tmp_path, "succeeded", lora={"rank": 4}, learning_rate=0.02)
    assert "already holds model.safetensors" in job["log"]
    (tmp_path / "job-out/model.safetensors").unlink()
    base = AutoModelForCausalLM.from_pretrained(tiny / "tiny")
    model, rows = peft.PeftModel.from_pretrained(base, job["out"]), load_file(next(tiny.glob("datasets/text/test/*")))
    rows = rows["input_ids"].long()
    assert model(rows, labels=rows).loss.item() == pytest.approx(job["metrics"]["test_loss"], abs=1e-4)
    with model.disable_adapter():
        assert model(rows, labels=rows).loss.item() > job["metrics"]["test_loss"] + 0.01

    workers, executor = {"executor": "causal-lm", "memory": "2GiB"}, {"model": "job-out", "token": TOKEN}
    file = job_file(tmp_path, kind="serve", files=["job-out"], workers=workers, executor=executor)
    with Background("hypha", "job", "run", file, "--state", state) as served:
        url = served.expect(r"(?<=serving at )\S+")
        served.expect("is ready")
        with openai.OpenAI(base_url=url + "/v1", api_key="any") as client:
            reply = client.completions.create(model="any", prompt=rows[0].tolist(), max_tokens=8, temperature=0)
    greedy = model.generate(rows[:1], max_new_tokens=8)[0, rows.shape[1] :]
    assert reply.choices[0].text == PreTrainedTokenizerFast.from_pretrained(tiny / "tiny").decode(greedy)


def test_model_is_pretrained_from_its_config_alone(state, tiny, tmp_path):
    (tmp_path / "config.json").write_text((tiny / "tiny/config.json").read_text())
    job = train(state, tmp_path, "succeeded", files=["config.json"], model="config.json", from_scratch=True)
    assert job["metrics"]["test_loss"] < 5.5, "it starts at log(300), which is 5.7"
    assert AutoModelForCausalLM.from_pretrained(job["out"]).config.n_embd == 32


def test_wrong_model_name_fails_the_job_with_that_cause(state, tmp_path):
    assert 'the model "team/tyni" was not found' in train(state, tmp_path, "failed", model="team/tyni")["reason"]


def test_missing_package_fails_the_job_with_that_cause(state, tmp_path):
    reason = train(state, tmp_path, "failed", workers={"executor": "incomplete"})["reason"]
    assert 'package "transformers" is not installed' in reason


def test_weights_of_another_shape_fail_the_job_with_that_cause(state, tiny, tmp_path):
    weights = {name: value for path in tiny.glob("tiny/*.safetensors") for name, value in load_file(path).items()}
    save_file({**weights, "transformer.ln_f.bias": torch.zeros(5)}, tmp_path / "other.safetensors", {"format": "pt"})
    job = train(state, tmp_path, "failed", files=["other.safetensors"], weights="other.safetensors")
    assert '"transformer.ln_f.bias" has the shape [5], and config.json makes it [32]' in job["reason"]


def test_running_out_of_memory_fails_the_job_with_that_cause(state, tmp_path):
    assert "out of memory" in train(state, tmp_path, "failed", workers={"memory": "96MiB"})["reason"]


def test_replica_completes_as_generate_does_and_explains_bad_requests(state, tiny, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(tiny / "tiny", tie_word_embeddings=False)
    torch.manual_seed(0)
    torch.nn.init.normal_(model.lm_head.weight)  # so that it says more than one token, again and again
    model.save_pretrained(tmp_path / "one")
    tokenizer = PreTrainedTokenizerFast.from_pretrained(tiny / "tiny")
    tokenizer.save_pretrained(tmp_path / "one")
    prompt = tokenizer("Größe", return_tensors="pt").input_ids
    greedy = tokenizer.decode(model.generate(prompt, max_length=64)[0, prompt.shape[1] :], skip_special_tokens=True)

    workers = {"executor": "causal-lm", "memory": "2GiB"}
    file = job_file(tmp_path, kind="serve", files=["one"], workers=workers, executor={"model": "one/model.safetensors"})
    with Background("hypha", "job", "run", file, "--state", state) as job:
        url = job.expect(r"(?<=serving at )\S+")
        job.expect("is ready")

        def post(**body):
            with urllib.request.urlopen(url + "/generate", json.dumps(body).encode(), timeout=PATIENCE) as response:
                return response.read().decode()

        assert post(prompt="Größe", temperature=0, max_tokens=1000) == greedy
        assert post(seed=1, temperature=5) == post(seed=1, temperature=5) != post(seed=2, temperature=5)
        for body, cause in [({"promt": ""}, "no field"), ({"prompt": "a " * 99}, "holds 64"), ({"seed": ""}, "seed")]:
            with pytest.raises(urllib.error.HTTPError) as refusal:
                post(**body)
            assert refusal.value.code == 400
            assert cause in json.load(refusal.value)["error"]
