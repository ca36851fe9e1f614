"""Loads a gathered model, and says plainly why it cannot."""

import os
from pathlib import Path
from typing import Any

import torch
import transformers

from .._errors import HyphaError
from .._task import Task
from . import _source
from ._settings import Settings
from ._source import Files

_ROUNDING = 1e-5  # a mask leaves later tokens no influence at all, but a convolution by FFT leaves a trace


def model(files: Files, device: torch.device, trusted: bool, serving: bool) -> Any:
    """Return a PeftModel if an adapter is to be trained, and otherwise a plain model."""
    settings, lora = files.settings.at(files.commit), files.settings.lora
    loaded = _base(files.folder, settings, _loading_type(files, serving), device, trusted)
    if not files.adapter and not lora:
        return loaded
    from . import _lora

    if lora:
        return _lora.apply(loaded, files.adapter, lora) if files.adapter else _lora.attach(loaded, lora)
    assert files.adapter
    adapted = _lora.apply(loaded, files.adapter, None)
    if serving and files.settings.dtype == "bfloat16":  # merging would round the adapter's changes
        return adapted.get_base_model()
    return _lora.merged(adapted).requires_grad_()


def _loading_type(files: Files, serving: bool) -> str:
    """Master weights must not pass through bfloat16, which would round away most of an earlier fine-tuning."""
    settings = files.settings
    if serving or settings.lora or settings.from_scratch or settings.dtype == "float32":
        return settings.dtype
    # A mostly frozen model may be too large for float32, so it stays as it was stored.
    return "auto" if settings.freeze and not (files.adapter or settings.weights) else "float32"


def _base(folder: Path, settings: Settings, dtype: str, device: torch.device, trusted: bool) -> Any:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    options: dict[str, Any] = {"trust_remote_code": False, "use_safetensors": None if trusted else True}
    source = str(folder)
    if settings.trust_remote_code:  # its code may need any of its files, so transformers must find them itself
        if settings.weights:
            raise HyphaError("executor.weights does not work with trust_remote_code; put them in the model's folder")
        source = settings.model
        options = {"trust_remote_code": True, "revision": settings.revision, "token": settings.token}
    try:
        loaded, report = (_from_config if settings.from_scratch else _from_weights)(source, dtype, options)
    except Exception as error:  # each library below has exceptions of its own
        cause = str(error).strip().partition("\n")[0].replace(str(folder), settings.model)
        raise HyphaError(f'cannot load "{settings.model}" as a causal language model: {cause:.500}') from None
    if _sees_ahead(loaded.to(device)):
        raise HyphaError(
            f'"{settings.model}" is not a causal language model: its {loaded.config.model_type} layers see the '
            'tokens that they should predict; choose a decoder, such as "distilbert/distilgpt2"'
        )
    if mismatched := report["mismatched_keys"]:
        name, stored, expected = min(mismatched)
        raise HyphaError(
            f'the weights do not fit the model: tensor "{name}" has the shape {list(stored)}, '
            f"and config.json makes it {list(expected)}"
        )
    if missing := report["missing_keys"]:
        raise HyphaError(f'the weights do not fit the model: they lack the tensor "{min(missing)}"')
    return loaded


def _from_weights(source: str, dtype: str, options: dict[str, Any]) -> Any:
    return transformers.AutoModelForCausalLM.from_pretrained(
        source,
        dtype=dtype,
        ignore_mismatched_sizes=True,  # the caller refuses them, by name
        output_loading_info=True,
        **options,
    )


def _from_config(source: str, dtype: str, options: dict[str, Any]) -> Any:
    config = transformers.AutoConfig.from_pretrained(source, **options)
    with torch.random.fork_rng(devices=[]):  # every run starts alike, and trainers still differ in their dropout
        torch.default_generator.manual_seed(0)
        made = transformers.AutoModelForCausalLM.from_config(
            config, dtype=getattr(torch, dtype), trust_remote_code=options["trust_remote_code"]
        )
    return made, {"mismatched_keys": (), "missing_keys": ()}


def _sees_ahead(model: Any) -> bool:
    """Tell whether the first prediction depends on later tokens, which no one key of a config says."""
    embedded: list[torch.Tensor] = []

    def tap(_module: Any, _inputs: Any, output: torch.Tensor) -> torch.Tensor:
        embedded.append(output.detach().requires_grad_())
        return embedded[-1].clone()

    tokens = torch.arange(4, 8, device=model.device)[None]
    try:
        with model.get_input_embeddings().register_forward_hook(tap):
            logits = model.eval()(input_ids=tokens, attention_mask=torch.ones_like(tokens), use_cache=False).logits
        (gradient,) = torch.autograd.grad(logits[0, 0].max(), embedded[0])
        influence = gradient.float().reshape(tokens.numel(), -1).norm(dim=1)
    except (RuntimeError, IndexError):  # such as kernels with no backward pass, which only decoders have
        return False
    return bool(influence[1:].sum() > _ROUNDING * influence[0])


def tokenizer(files: Files, trusted: bool) -> Any:
    """Load it as hypha_bridge.tokenize does: a tokenizer's class may split text otherwise than its file says."""
    name = files.settings.model
    try:
        if not trusted and not (files.folder / "tokenizer.json").exists():
            raise FileNotFoundError("it has no tokenizer.json")
        folder = files.folder if trusted else _source.plain_tokenizer(files.folder)
        loaded = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    except Exception as error:  # tokenizers raises nothing narrower
        raise HyphaError(f'cannot load the tokenizer of "{name}": {error}') from None
    if not loaded.encode("a", add_special_tokens=False):  # transformers makes an empty one from a bare config
        raise HyphaError(f'"{name}" has no tokenizer.json; put the one that it was trained with beside it')
    return loaded


def device(task: Task) -> torch.device:
    if not task.resources.gpu:
        return torch.device("cpu")
    if torch.backends.mps.is_available():
        return torch.device("mps")
    if not torch.cuda.is_available():
        raise HyphaError(f"the task has leased a GPU, but PyTorch {torch.__version__} finds none; check its build")
    leased = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(leased)
    return leased
