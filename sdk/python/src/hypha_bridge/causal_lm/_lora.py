"""LoRA adapters: making, applying, merging and exchanging one."""

import copy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import peft
import torch
from torch import nn

from .. import _tensorfile
from .._errors import HyphaError
from ._settings import Lora
from ._source import ADAPTER_WEIGHTS, BASE_DIGEST, Files

_RANK = 8
_DIGEST, _COMMIT = 32, 20  # bytes


def attach(model: Any, lora: Lora) -> Any:
    """Return the model with a new adapter, which is all that it trains."""
    rank = lora.rank or _RANK
    config = peft.LoraConfig(
        task_type="CAUSAL_LM",
        r=rank,
        lora_alpha=lora.alpha or 2 * rank,
        lora_dropout=lora.dropout or 0.0,
        target_modules=list(lora.modules) or "all-linear",
    )
    names = [name for name, module in model.named_modules() if getattr(module, "weight", torch.empty(0)).ndim > 1]
    for wanted in lora.modules:  # peft passes over one that is misspelt, if another matches
        if not any(f".{name}".endswith(f".{wanted}") for name in names):
            known = ", ".join(sorted({name.rpartition(".")[2] for name in names}))
            raise HyphaError(f'executor.lora.modules: the model has no layer "{wanted:.60}"; it has {known}')
    # Trainers that start alike need not be sent the first weights.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        torch.default_generator.manual_seed(0)
        warnings.filterwarnings("ignore", ".*(fan_in_fan_out|tie_word_embeddings)")  # both are taken care of
        try:
            return peft.get_peft_model(model, config)
        except ValueError as error:
            raise HyphaError(f"LoRA does not fit this model: {error!s:.300}; set executor.lora.modules") from None


def apply(model: Any, adapter: Path, lora: Lora | None) -> Any:
    """Return the model with a saved adapter. With `lora`, the adapter is to be trained further."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*missing adapter keys")
            adapted = peft.PeftModel.from_pretrained(model, str(adapter), is_trainable=lora is not None)
    except Exception as error:  # peft raises nothing narrower
        cause = " ".join(str(error).split())
        raise HyphaError(f"the adapter does not fit the model: {cause:.300}; give it its own base model") from None
    if lora:
        own = adapted.active_peft_config
        modules = {name.rpartition(".")[2] for name in adapted.targeted_module_names}
        asked = {name.rpartition(".")[2] for name in lora.modules} or None
        pairs = {"rank": (lora.rank, own.r), "alpha": (lora.alpha, own.lora_alpha), "modules": (asked, modules)}
        for key, (wanted, kept) in (pairs | {"dropout": (lora.dropout, own.lora_dropout)}).items():
            if wanted not in (None, kept):
                raise HyphaError(
                    f"the adapter that training goes on from has the {key} {kept}; remove executor.lora.{key}"
                )
    return adapted


def merged(adapted: Any) -> Any:
    """Return a plain model that computes what the adapted one does."""
    model = adapted.get_base_model()
    ends = [model.get_input_embeddings(), model.get_output_embeddings()]
    if getattr(model.config, "tie_word_embeddings", False) and any(hasattr(end, "active_adapters") for end in ends):
        # What is added to one of two tied layers must not reach the other.
        model.config.tie_word_embeddings = False
        for end in ends:
            if hasattr(end, "base_layer"):
                end.base_layer.weight = nn.Parameter(end.base_layer.weight.detach().clone())
    return adapted.merge_and_unload()


class Adapter(nn.Module):
    """An adapted model, of which a job sees only the adapter, so that the base never crosses the network.

    Its buffer `base` names the base. A job gives every trainer its first weights, and keeps them in its
    checkpoints. So a trainer that joins after a branch has moved finds the job's commit there, and loads that.
    """

    base: torch.Tensor

    def __init__(self, load: Callable[[str], tuple[Any, Files]]) -> None:
        """`load` returns the adapted model at a commit, or with "" at the job file's revision."""
        super().__init__()
        self._load = load
        self._hold(*load(""))
        for name, parameter in _trained(self.whole).items():
            *path, last = name.replace(".default", "").split(".")  # as peft saves it
            module: nn.Module = self
            for step in path:
                if step not in module._modules:
                    module.add_module(step, nn.Module())
                module = module.get_submodule(step)
            module.register_parameter(last, parameter)
        self.register_buffer("base", torch.tensor(list(self._loaded), dtype=torch.uint8, device=self.whole.device))

    @property
    def whole(self) -> Any:
        return self._hidden[0]

    def forward(self, **inputs: Any) -> Any:
        self._follow()
        if self.whole.training != self.training:
            self.whole.train(self.training)
        return self.whole(**inputs)

    def save_pretrained(self, folder: Path) -> None:
        self._follow()
        config = copy.copy(self.whole.active_peft_config)
        config.base_model_name_or_path, config.inference_mode = self.files.settings.model, True
        config.revision = self._loaded[_DIGEST:].hex() if any(self._loaded[_DIGEST:]) else self.files.revision
        config.save_pretrained(str(folder))
        # Not by peft, whose header differs between trainers: equal files are fetched from several at once.
        state = peft.get_peft_model_state_dict(self.whole, save_embedding_layers=False)
        infos = [_tensorfile.Info(name, "F32", tuple(value.shape)) for name, value in state.items()]
        with (folder / ADAPTER_WEIGHTS).open("wb") as file:
            metadata = {"format": "pt", BASE_DIGEST: self.files.digest}
            for name, part in _tensorfile.begin(file, infos, metadata).items():
                part.write(state[name].detach().float().contiguous().cpu().numpy())

    def _hold(self, whole: Any, files: Files) -> None:
        self._hidden, self.files = [whole.train(self.training)], files  # in a list, it is no submodule
        self._loaded = bytes.fromhex(files.digest + files.commit).ljust(_DIGEST + _COMMIT, b"\0")

    def _follow(self) -> None:
        """Change to the job's base, if it is not the one that this trainer has loaded."""
        if (wanted := bytes(self.base.tolist())) == self._loaded:
            return
        if any(commit := wanted[_DIGEST:]) and self.files.commit:
            print(f"the job began at commit {commit.hex()} of {self.files.settings.model}; loading that", flush=True)
            trained = _trained(self._hidden.pop())
            self._hold(*self._load(commit.hex()))
            if _shapes(trained) == _shapes(_trained(self.whole)):
                for name, parameter in trained.items():  # the optimizer holds these very objects
                    path, _, last = name.rpartition(".")
                    setattr(self.whole.get_submodule(path), last, parameter)
            else:
                self._loaded = b""
        if wanted[:_DIGEST] != self._loaded[:_DIGEST]:
            raise HyphaError(
                f'the weights of "{self.files.settings.model}" are not those that the job began with; '
                "restore them, or set executor.revision to their commit"
            )
        self._loaded = wanted


def _trained(model: Any) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


def _shapes(parameters: dict[str, nn.Parameter]) -> dict[str, torch.Size]:
    return {name: parameter.shape for name, parameter in parameters.items()}
