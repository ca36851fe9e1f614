"""Loads a gathered model, and says plainly why it cannot."""

import os
from pathlib import Path
from typing import Any

import tokenizers
import torch
import transformers

from .._errors import HyphaError
from .._task import Task
from ._settings import Settings


def model(folder: Path, settings: Settings, task: Task, trusted: bool) -> Any:
    device = _device(task)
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
        loaded, report = transformers.AutoModelForCausalLM.from_pretrained(
            source,
            dtype=getattr(torch, settings.dtype),
            ignore_mismatched_sizes=True,  # they are refused below, by name
            output_loading_info=True,
            **options,
        )
    except Exception as error:  # each library below has exceptions of its own
        cause = str(error).strip().partition("\n")[0].replace(str(folder), settings.model)
        raise HyphaError(f'cannot load "{settings.model}" as a causal language model: {cause:.500}') from None
    if mismatched := report["mismatched_keys"]:
        name, stored, expected = min(mismatched)
        raise HyphaError(
            f'the weights do not fit the model: tensor "{name}" has the shape {list(stored)}, '
            f"and config.json makes it {list(expected)}"
        )
    if missing := report["missing_keys"]:
        raise HyphaError(f'the weights do not fit the model: they lack the tensor "{min(missing)}"')
    return loaded.to(device)


def tokenizer(folder: Path, settings: Settings, trusted: bool) -> Any:
    """Return a tokenizers.Tokenizer. Its own file is plain data, whereas transformers' may name others to read."""
    try:
        if (path := folder / "tokenizer.json").exists():
            loaded = tokenizers.Tokenizer.from_file(str(path))
        elif trusted:
            loaded = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False).backend_tokenizer
        else:
            raise FileNotFoundError("it has no tokenizer.json")
    except Exception as error:  # tokenizers raises nothing narrower
        raise HyphaError(f'cannot load the tokenizer of "{settings.model}": {error}') from None
    if not loaded.get_vocab_size(with_added_tokens=False):
        raise HyphaError(f'"{settings.model}" has no tokenizer.json; put the one that it was trained with beside it')
    loaded.no_padding()
    loaded.no_truncation()
    return loaded


def _device(task: Task) -> torch.device:
    if not task.resources.gpu:
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise HyphaError(f"the task has leased a GPU, but PyTorch {torch.__version__} finds none; check its build")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(device)
    return device
