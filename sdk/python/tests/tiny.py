"""Tiny random language models, and the stock executor's parts at work on them with no host."""

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pytest
import tokenizers
import torch
import transformers

from hypha_bridge._training import pytorch
from hypha_bridge._training.measures import Means
from hypha_bridge.causal_lm import _load, _settings, _source, _train

SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
ROWS = torch.randint(50, (6, 12), generator=torch.Generator().manual_seed(0))
CHAT_ML = (
    "{% for m in messages %}{{ '<start>' + m.role + '\\n' + m.content + '<end>\\n' }}{% endfor %}"
    "{{ '<start>assistant\\n' if add_generation_prompt }}"
)


def save(folder: Path, kind: str = "llama", auto: Any = transformers.AutoModelForCausalLM, **config: Any) -> Any:
    torch.manual_seed(0)
    model = auto.from_config(transformers.AutoConfig.for_model(kind, **(SIZES | {"intermediate_size": 32} | config)))
    model.save_pretrained(folder)
    return model.eval()


def save_tokenizer(folder: Path, template: str | None = CHAT_ML) -> Any:
    """It has 258 tokens: <end>, <start>, and one for each byte."""
    bytewise = tokenizers.ByteLevelBPETokenizer()
    bytewise.train_from_iterator([], vocab_size=258, special_tokens=["<end>", "<start>"], show_progress=False)
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer.from_str(bytewise.to_str()), eos_token="<end>", chat_template=template
    )
    tokenizer.save_pretrained(folder)
    return tokenizer


def no_hub(settings: Any, name: str) -> Any:
    raise FileNotFoundError(name)


def loader(work: Path, role: str, hub: Any, table: dict[str, Any]) -> Callable[[str], Any]:
    def load(commit: str) -> Any:
        settings = _settings.parse({"model": "m", **table}, trusted=False)
        files = _source.Gatherer(work, work, hub, trusted=False).gather(settings, commit)
        return _load.model(files, torch.device("cpu"), trusted=False, serving=role == "replica"), files

    return load


def load(work: Path, role: str = "trainer", hub: Any = no_hub, **table: Any) -> Any:
    return loader(work, role, hub, table)("")[0]


def train(work: Path, batches: Any, hub: Any = no_hub, first: Any = None, **table: Any) -> SimpleNamespace:
    """Run the executor's loop from the job's `first` weights, and then score the same batches as a trainer does."""
    run = SimpleNamespace(losses=[])
    columns = [SimpleNamespace(name=name, shape=(12,)) for name in ("input_ids", "labels")]

    def join(model: Any, evaluate: Any, export: Any) -> Any:
        run.model, run.evaluate, run.export = model, evaluate, export
        if first:
            model.load_state_dict(first)
        return SimpleNamespace(progress=0.5, batches=lambda: batches, step=lambda loss: run.losses.append(float(loss)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_train, "join", join)
        settings = _settings.parse({"model": "m", **table}, trusted=False)
        _train.train(loader(work, "trainer", hub, table), settings, SimpleNamespace(kind="text", tensors=columns))
    means = Means()
    with torch.no_grad():
        for batch in batches:
            means.add(pytorch.detached(run.evaluate(run.model.eval(), batch)), len(batch["labels"]))
    run.test_loss = means.values().get("loss")
    return run


def run_command(module: Any, *arguments: object) -> None:
    """Run a module's command in this process, which has imported the slow libraries already."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.argv", [module.__name__, *map(str, arguments)])
        module._main()
