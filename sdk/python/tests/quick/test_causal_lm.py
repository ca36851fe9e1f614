"""What the stock executor decides before it imports transformers."""

import json

import pytest

from hypha_bridge import HyphaError
from hypha_bridge.causal_lm import _settings, _source


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({}, "executor.model is missing"),
        ({"model": "m", "lr": 1}, "nearest is learning_rate"),
        ({"model": "m", "warm_up": 1}, "nearest is warmup"),
        ({"model": "m", "learning_rate": "fast"}, 'learning_rate is "fast"; it must be a number'),
        ({"model": "m", "token": "hf_secret\n"}, "token is malformed"),
        ({"model": "m", "from_scratch": True, "weights": "w"}, "remove it, or executor.weights"),
        ({"model": "m", "lora": 16}, "lora is 16; it must be true, or a table"),
        ({"model": "m", "lora": {"r": 16}}, "no setting executor.lora.r; the nearest is rank"),
        ({"model": "m", "lora": {"lora_alpha": 16}}, "nearest is alpha"),
        ({"model": "m", "lora": {"rank": 0}}, "executor.lora.rank is 0"),
        ({"model": "m", "lora": {}, "from_scratch": True}, "remove it, or executor.from_scratch"),
        ({"model": "m", "lora": True, "freeze": ["*"]}, "replace executor.freeze with lora.modules"),
        ({"model": "m", "trust_remote_code": True}, "needs a worker with allow_commands"),
    ],
)
def test_bad_setting_is_named(table, cause):
    with pytest.raises(HyphaError, match=cause):
        _settings.parse(table, trusted=False)


def test_rate_follows_the_runs_progress():
    settings = _settings.parse({"model": "m", "learning_rate": 2, "warmup": 0.1, "cooldown": 0.5}, trusted=False)
    assert [settings.rate(progress) for progress in (0, 0.05, 0.3, 0.75, 1)] == [0, 1, 2, 1, 0]


def no_hub(settings, name):
    raise FileNotFoundError("the server answered 404")


@pytest.fixture
def gather(tmp_path):
    def gather(files, trusted=False, **table):
        (tmp_path / "work/m").mkdir(parents=True, exist_ok=True)
        for name, content in {"config.json": {}, **files}.items():
            (tmp_path / "work/m" / name).write_text(json.dumps(content))
        gatherer = _source.Gatherer(tmp_path / "work", tmp_path, no_hub, trusted)
        return gatherer.gather(_settings.parse({"model": "m", **table}, trusted)).folder

    return gather


def test_transformers_is_shown_only_plain_data(gather):
    config = {"n_layer": 2, "auto_map": {}, "transformers_weights": "x", "inner": {"attn_implementation": "a/b"}}
    others = dict.fromkeys(["model.safetensors", "modeling.py", "pytorch_model.bin"])
    folder = gather({"config.json": config, **others})
    assert {path.name for path in folder.iterdir()} == {"config.json", "model.safetensors"}
    assert json.loads((folder / "config.json").read_text()) == {"n_layer": 2, "inner": {}}


def test_tokenizer_is_shown_no_setting_that_names_a_file(gather):
    plain = {"eos_token": "</s>", "chat_template": "", "legacy": False}
    naming = {"vocab_file": "/a", "merges": "/b", "fast_tokenizer_files": [], "tokenizer_class": "AutoModel"}
    names = ["special_tokens_map.json", "tokenizer_config.json"]
    folder = _source.plain_tokenizer(gather({"model.safetensors": 0, **dict.fromkeys(names, plain | naming)}))
    assert [json.loads((folder / name).read_text()) for name in names] == [plain, plain]


def test_pickled_weights_need_allow_commands(gather):
    with pytest.raises(HyphaError, match="does not load pickled weights"):
        gather({"pytorch_model.bin": 0})
    assert (gather({}, trusted=True) / "pytorch_model.bin").exists()


@pytest.mark.parametrize("key", ["model", "weights"])
def test_path_outside_the_work_folder_needs_allow_commands(gather, tmp_path, key):
    for name in ("config.json", "model.safetensors"):
        (tmp_path / name).write_text("{}")
    for path in ("..", str(tmp_path)):
        with pytest.raises(HyphaError, match="outside the work folder"):
            gather({}, **{key: path})
        assert (gather({}, trusted=True, **{key: path}) / "model.safetensors").exists()


@pytest.mark.parametrize(
    ("shard", "cause"),
    [("../a.safetensors", "not a shard beside it"), ("a.bin", "not a shard"), ("a.safetensors", "lacks its shard")],
)
def test_index_may_name_only_shards_that_are_beside_it(gather, shard, cause):
    with pytest.raises(HyphaError, match=cause):
        gather({"model.safetensors.index.json": {"weight_map": {"w": shard}}})


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("no/such", "not found on the hub.*404"),
        ("./m2", "list it in the job's files"),
        ("m/config.json", "not a .safe"),
    ],
)
def test_wrong_model_is_explained(gather, model, cause):
    with pytest.raises(HyphaError, match=cause):
        gather({}, model=model)


@pytest.mark.parametrize("model", ["m", "m/config.json"])
def test_from_scratch_needs_only_a_config(gather, model):
    assert [path.name for path in gather({}, model=model, from_scratch=True).iterdir()] == ["config.json"]


def test_adapter_is_plain_lora_unless_commands_are_allowed(tmp_path):
    def adapter(**config):
        (tmp_path / "adapter_config.json").write_text(json.dumps(config))
        return _source.Gatherer(tmp_path, tmp_path, no_hub, False).gather(_settings.Settings(".")).adapter

    for name in ("config.json", "model.safetensors", "adapter_model.bin"):
        (tmp_path / name).write_text("{}")
    with pytest.raises(HyphaError, match=r"no adapter_model\.safetensors"):
        adapter(peft_type="LORA")
    (tmp_path / "adapter_model.safetensors").touch()
    with pytest.raises(HyphaError, match="is not LoRA"):
        adapter(peft_type="XLORA")
    folder = adapter(peft_type="LORA", r=2, megatron_core="some.module", auto_mapping={})
    assert json.loads((folder / "adapter_config.json").read_text()) == {"peft_type": "LORA", "r": 2}


def test_adapter_may_not_name_a_base_outside_the_work_folder(gather, tmp_path):
    for name in ("config.json", "model.safetensors"):
        (tmp_path / name).write_text("{}")
    config = {"peft_type": "LORA", "base_model_name_or_path": str(tmp_path)}
    with pytest.raises(HyphaError, match="which was not found"):
        gather({"adapter_config.json": config, "adapter_model.safetensors": 0})
    assert (gather({}, trusted=True) / "model.safetensors").resolve() == tmp_path / "model.safetensors"
