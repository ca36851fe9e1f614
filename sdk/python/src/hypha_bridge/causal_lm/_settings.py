"""The job's [executor] table."""

import difflib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._errors import HyphaError

_PRETRAINING_RATE = 6e-4  # GPT-3's for 125M weights; at a rate for fine-tuning, random weights barely learn
_LORA_RATE = 2e-4  # QLoRA's; an adapter starts from zero, and needs about ten times the rate of a whole model


@dataclass(frozen=True)
class Lora:
    """What is not set has its default, or stays as it is in an adapter that is trained further."""

    rank: int | None = None
    alpha: float | None = None
    dropout: float | None = None
    modules: Sequence[str] = ()


@dataclass(frozen=True)
class Settings:
    model: str
    weights: str = ""
    from_scratch: bool = False
    revision: str = "main"
    token: str | None = field(default=None, repr=False)
    trust_remote_code: bool = False
    dtype: str = "float32"
    learning_rate: float = 2e-5
    weight_decay: float = 0.01
    warmup: float = 0.03
    cooldown: float = 0.3
    max_grad_norm: float = 1.0
    micro_batch_size: int = 0
    gradient_checkpointing: bool = False
    freeze: Sequence[str] = ()
    lora: Lora | None = None
    max_batch_size: int = 16

    def at(self, commit: str) -> "Settings":
        return replace(self, revision=commit or self.revision)

    def rate(self, progress: float) -> float:
        """Return the learning rate once a part of the run is done."""
        rising = progress / self.warmup if self.warmup else 1
        falling = (1 - progress) / self.cooldown if self.cooldown else 1
        return self.learning_rate * min(rising, 1, falling)


def _text(value: Any) -> bool:
    return isinstance(value, str) and value != "" and "\0" not in value


def _within(low: float, high: float = float("inf")) -> Callable[[Any], bool]:
    return lambda value: type(value) in (int, float) and low <= value <= high


def _texts(value: Any) -> bool:
    return isinstance(value, list) and all(map(_text, value))


_Rules = dict[str, tuple[Callable[[Any], bool], str]]

_RULES: _Rules = {
    "model": (_text, "a hub name, or a folder or .safetensors file among the job's files"),
    "weights": (_text, "a .safetensors file or a folder among the job's files"),
    "from_scratch": (lambda value: type(value) is bool, "true or false"),
    "revision": (_text, "the name of a branch, a tag or a commit"),
    "token": (lambda value: _text(value) and value.isascii() and value.isprintable(), "a Hugging Face token"),
    "trust_remote_code": (lambda value: type(value) is bool, "true or false"),
    "dtype": (lambda value: value in ("float32", "bfloat16"), '"float32" or "bfloat16"'),
    "learning_rate": (_within(1e-30), "a number above 0"),
    "weight_decay": (_within(0), "a number, 0 or more"),
    "warmup": (_within(0, 1), "a part of the run, from 0 to 1"),
    "cooldown": (_within(0, 1), "a part of the run, from 0 to 1"),
    "max_grad_norm": (_within(0), "a number, 0 or more"),
    "micro_batch_size": (lambda value: type(value) is int and value >= 0, "a whole number, 0 or more"),
    "gradient_checkpointing": (lambda value: type(value) is bool, "true or false"),
    "freeze": (_texts, 'a list, such as ["*.wte.*"]'),
    "lora": (lambda value: isinstance(value, dict | bool), "true, or a table such as { rank = 16 }"),
    "max_batch_size": (lambda value: type(value) is int and 1 <= value <= 128, "a whole number from 1 to 128"),
}
_LORA_RULES: _Rules = {
    "rank": (lambda value: type(value) is int and 1 <= value <= 4096, "a whole number from 1 to 4096"),
    "alpha": (_within(1e-30, 1e30), "a number above 0"),
    "dropout": (_within(0, 0.99), "a number from 0 to below 1"),
    "modules": (_texts, 'a list, such as ["q_proj", "v_proj"]'),
}
_OTHER_NAMES = {"lr": "learning_rate", "r": "rank", "target_modules": "modules"}


def _check(table: Mapping[str, Any], rules: _Rules, prefix: str) -> None:
    for key, value in sorted(table.items()):
        if key not in rules:
            nearest = difflib.get_close_matches(_OTHER_NAMES.get(key, key), rules, 1, 0)[0]
            raise HyphaError(f"there is no setting {prefix}.{key:.60}; the nearest is {nearest}")
        valid, expected = rules[key]
        if not valid(value):
            shown = "malformed" if key == "token" else json.dumps(value)
            raise HyphaError(f"{prefix}.{key} is {shown:.60}; it must be {expected}")


def parse(table: Mapping[str, Any], trusted: bool) -> Settings:
    """`trusted` says that the worker lets jobs run their own code."""
    given = {key: value for key, value in table.items() if key not in ("command", "env")}
    _check(given, _RULES, "executor")
    if "model" not in given:
        raise HyphaError('executor.model is missing; name one, such as "distilbert/distilgpt2"')
    if given.get("trust_remote_code") and not trusted:
        raise HyphaError("executor.trust_remote_code needs a worker with allow_commands, and this one has it off")
    if given.get("from_scratch"):
        if "weights" in given:
            raise HyphaError("executor.from_scratch starts from random weights; remove it, or executor.weights")
        given.setdefault("learning_rate", _PRETRAINING_RATE)
    if (lora := given.pop("lora", False)) is not False:
        lora = {} if lora is True else lora
        _check(lora, _LORA_RULES, "executor.lora")
        if given.get("from_scratch"):
            raise HyphaError("executor.lora adapts a trained model; remove it, or executor.from_scratch")
        if given.get("freeze"):
            raise HyphaError("executor.lora freezes the whole model; replace executor.freeze with lora.modules")
        given = {"learning_rate": _LORA_RATE, **given, "lora": Lora(**lora)}
    return Settings(**given)
