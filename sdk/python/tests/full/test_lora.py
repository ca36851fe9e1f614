"""Adapters, on tiny random models and with no host."""

import json
import shutil

import peft
import pytest
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from hypha_bridge import HyphaError, _chat, merge
from tiny import ROWS, load, run_command, save, save_tokenizer, train

BATCHES = [{"input_ids": ROWS, "labels": ROWS}] * 5
FAST = {"lora": {"rank": 2}, "learning_rate": 0.02}
OLD, NEW = "a" * 40, "b" * 40


def export(run, folder):
    folder.mkdir(exist_ok=True)
    run.model.save_pretrained(folder)
    run.export(folder)


def loss_of(model):
    return model.eval()(input_ids=ROWS, labels=ROWS).loss.item()


@pytest.mark.filterwarnings("ignore:.*(tie_word|tied|fan_in)")
@pytest.mark.parametrize(
    ("kind", "modules"), [("llama", []), ("gpt2", []), ("gpt2", ["c_fc", "lm_head"]), ("gpt2", ["wte"])]
)
def test_result_is_the_same_with_peft_merged_and_served(tmp_path, monkeypatch, kind, modules):
    monkeypatch.chdir(tmp_path)
    before = loss_of(save(tmp_path / "m", kind))
    save_tokenizer(tmp_path / "m", template=None)
    run = train(tmp_path, BATCHES, lora={"rank": 2, "dropout": 0.1, "modules": modules}, learning_rate=0.02)
    assert run.test_loss < before - 0.01
    assert all("lora_" in name for name in run.model.state_dict().keys() - {"base"}), "the job sees nothing else"

    export(run, tmp_path / "tuned")
    assert load_file("tuned/adapter_model.safetensors").keys() >= {k for k in run.model.state_dict() if "lora_A" in k}
    run_command(merge, "tuned", "--out", "merged")
    assert not list(tmp_path.glob("merged/adapter*"))
    for model in (
        peft.PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained("m"), "tuned"),
        AutoModelForCausalLM.from_pretrained("merged"),
        load(tmp_path, "replica", model="tuned"),
    ):
        assert loss_of(model) == pytest.approx(run.test_loss, rel=1e-5)
    assert AutoTokenizer.from_pretrained("merged").chat_template == _chat.PLAIN_TEMPLATE


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_adapter_learns_alike_on_a_narrow_base_and_with_checkpointing(tmp_path, kind):
    before = loss_of(save(tmp_path / "m", kind))
    wide = train(tmp_path, BATCHES, **FAST)
    narrow = train(tmp_path, BATCHES, dtype="bfloat16", gradient_checkpointing=True, **FAST)
    assert before - narrow.test_loss == pytest.approx(before - wide.test_loss, rel=0.2)


def test_adapter_is_trained_further_as_it_is(tmp_path):
    save(tmp_path / "m")
    first = train(tmp_path, BATCHES, **FAST)
    export(first, tmp_path / "tuned")
    second = train(tmp_path, BATCHES, model="tuned", lora=True, learning_rate=0.02)
    assert second.losses[0] == pytest.approx(first.test_loss, rel=1e-5)
    export(second, tmp_path / "further")
    assert loss_of(load(tmp_path, "replica", model="further")) == pytest.approx(second.test_loss, rel=1e-5)
    with pytest.raises(HyphaError, match=r"has the rank 2; remove executor\.lora\.rank"):
        load(tmp_path, model="tuned", lora={"rank": 4})


def test_misspelt_layer_is_named_even_beside_a_right_one(tmp_path):
    save(tmp_path / "m")
    with pytest.raises(HyphaError, match=r'no layer "v_prj"; it has .*q_proj'):
        load(tmp_path, lora={"modules": ["q_proj", "v_prj"]})


class MovingHub:
    """Its main branch moves from one model to another."""

    def __init__(self, folder, names_commits=True):
        self.folder, self.names_commits, self.main = folder, names_commits, OLD
        save(folder / OLD)
        save(folder / NEW, initializer_range=0.2)

    def __call__(self, settings, name):
        commit = self.main if settings.revision == "main" else settings.revision
        if not (path := self.folder / commit / name).exists():
            raise FileNotFoundError(name)
        return path, commit if self.names_commits else ""


def test_late_trainer_and_replica_load_the_commit_that_the_job_began_with(tmp_path):
    hub = MovingHub(tmp_path)
    early = train(tmp_path, BATCHES[:1], hub, model="o/m", **FAST)
    steady = train(tmp_path, BATCHES, hub, early.model.state_dict(), model="o/m", **FAST)
    hub.main = NEW
    late = train(tmp_path, BATCHES, hub, early.model.state_dict(), model="o/m", **FAST)
    assert late.losses == steady.losses

    export(late, tmp_path / "tuned")
    config = json.loads((tmp_path / "tuned/adapter_config.json").read_text())
    assert (config["base_model_name_or_path"], config["revision"]) == ("o/m", OLD)
    assert loss_of(load(tmp_path, "replica", hub, model="tuned")) == pytest.approx(late.test_loss, rel=1e-5)


def test_other_base_is_refused_if_the_hub_names_no_commit(tmp_path):
    hub = MovingHub(tmp_path, names_commits=False)
    early = train(tmp_path, BATCHES[:1], hub, model="o/m", **FAST)
    hub.main = NEW
    with pytest.raises(HyphaError, match="are not those that the job began with"):
        train(tmp_path, BATCHES, hub, early.model.state_dict(), model="o/m", **FAST)


def test_adapter_goes_on_other_weights_only_when_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "m")
    export(train(tmp_path, BATCHES, **FAST), tmp_path / "tuned")
    shutil.move("m", "moved")
    with pytest.raises(HyphaError, match='needs the model "m", which was not found'):
        load(tmp_path, "replica", model="tuned")
    with pytest.raises(SystemExit, match="with --base"):
        run_command(merge, "tuned", "--out", "merged")
    run_command(merge, "tuned", "--out", "merged", "--base", "moved")

    bare = loss_of(save(tmp_path / "tuned", initializer_range=0.2))  # as an earlier job would leave it
    with pytest.raises(HyphaError, match="other weights than those of the model beside it"):
        load(tmp_path, "replica", model="tuned")
    assert loss_of(load(tmp_path, "replica", model="tuned", weights="tuned")) != bare
