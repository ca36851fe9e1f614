"""Gathers a model's files into one folder, which is all that transformers is shown.

A model's own files can tell transformers to unpickle, import or download. Unless
the worker lets jobs run code anyway, only files known to be plain data are
gathered, and such instructions are taken out of the configuration.
"""

import json
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._bridge import Bridge
from .._errors import BridgeError, HyphaError
from ._settings import Settings

TOKENIZER_FILES = (
    "tokenizer.json",
    "tokenizer_config.json",
    "tokenizer.model",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab.json",
    "merges.txt",
    "chat_template.jinja",
)
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")
_PICKLES = ("pytorch_model.bin", "pytorch_model.bin.index.json")
_ADAPTER = "adapter_config.json"

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_INSTRUCTION = re.compile(r"auto_map|transformers_weights|configuration_files|fusion_config|_implementation|kernels")
_ADAPTER_INSTRUCTION = re.compile(r"auto_mapping|megatron|base_model_name_or_path|runtime_config")

Source = Callable[[str], Path]
"""Returns one of a model's files by name, or raises FileNotFoundError."""


def through_bridge(bridge: Bridge, settings: Settings) -> Source:
    def fetch(name: str) -> Path:
        try:
            files = bridge.fetch_huggingface(settings.model, name, revision=settings.revision, token=settings.token)
        except BridgeError as error:
            if error.code == "not_found":
                raise FileNotFoundError(error.detail) from None
            raise HyphaError(f'cannot download the model "{settings.model}": {error}') from None
        return files[0].path

    return fetch


def through_cache(settings: Settings) -> Source:
    def fetch(name: str) -> Path:
        from huggingface_hub import errors, hf_hub_download

        try:
            return Path(hf_hub_download(settings.model, name, revision=settings.revision, token=settings.token))
        except errors.GatedRepoError:
            raise HyphaError(
                f'access to the model "{settings.model}" was refused; accept its terms, and set executor.token'
            ) from None
        except (
            errors.EntryNotFoundError,
            errors.RepositoryNotFoundError,
            errors.RevisionNotFoundError,
            errors.HFValidationError,
        ) as error:
            raise FileNotFoundError(str(error).partition("\n")[0]) from None

    return fetch


def gather(settings: Settings, work: Path, hub: Source, trusted: bool) -> Path:
    place = _local(settings.model, work, trusted)
    if place is None and (not _HUB_NAME.fullmatch(settings.model) or settings.model.endswith(".safetensors")):
        raise _absent("model", settings.model)
    source = _folder(place.parent if place.is_file() else place) if place else hub
    weights = _weights(place) if place and not settings.from_scratch else hub
    if settings.weights:
        if (other := _local(settings.weights, work, trusted)) is None:
            raise _absent("weights", settings.weights)
        if not _is_bare_adapter(other):
            weights = _weights(other)

    try:
        config = _read_json(source("config.json"))
    except FileNotFoundError as error:
        if place:
            raise HyphaError(
                f'the model "{settings.model}" has no config.json; list it in files, '
                "or name a hub model in executor.model and these weights in executor.weights"
            ) from None
        raise HyphaError(
            f'the model "{settings.model}" was not found on the hub, or among the job\'s files ({error}); '
            "check executor.model and executor.revision, and give a private or gated model an executor.token"
        ) from None

    folder = Path(tempfile.mkdtemp(prefix="model-", dir=work))
    (folder / "config.json").write_text(json.dumps(config if trusted else _disarmed(config)))
    for name in (*TOKENIZER_FILES, "generation_config.json"):
        _link(folder, name, source)
    if not settings.from_scratch:
        _link_weights(folder, weights, settings.weights or settings.model, trusted)
    return folder


def gather_adapter(settings: Settings, work: Path, hub: Source, trusted: bool) -> Path | None:
    """Return a folder with the adapter that lies beside the weights, if one does."""
    if settings.from_scratch:
        return None
    label = settings.weights or settings.model
    source = _weights(place) if (place := _local(label, work, trusted)) else hub
    try:
        config = _read_json(source(_ADAPTER))
    except FileNotFoundError:
        return None
    if config.get("peft_type") != "LORA":
        raise HyphaError(f'the adapter in "{label}" is not LoRA; merge it into the model with peft, or remove it')
    if not trusted:
        config = {key: value for key, value in config.items() if not _ADAPTER_INSTRUCTION.search(key)}
    folder = Path(tempfile.mkdtemp(prefix="adapter-", dir=work))
    (folder / _ADAPTER).write_text(json.dumps(config))
    names = ("adapter_model.safetensors", "adapter_model.bin")
    if not any(_link(folder, name, source) for name in names[: 1 + trusted]):
        raise HyphaError(f'"{label}" has {_ADAPTER} but no {names[0]}; add the one, or remove the other')
    return folder


def _is_bare_adapter(place: Path) -> bool:
    return (place / _ADAPTER).exists() and not any((place / name).exists() for name in _WEIGHTS + _PICKLES)


def _absent(key: str, written: str) -> HyphaError:
    return HyphaError(f'executor.{key} is "{written}", which is not in the work folder; list it in the job\'s files')


def _local(written: str, work: Path, trusted: bool) -> Path | None:
    path = work / written.replace("\\", "/")
    if not trusted and not path.resolve().is_relative_to(work.resolve()):
        raise HyphaError(f'"{written}" is outside the work folder, and this worker has allow_commands off')
    return path if path.exists() else None


def _folder(folder: Path) -> Source:
    def find(name: str) -> Path:
        if not (folder / name).is_file():
            raise FileNotFoundError(name)
        return folder / name

    return find


def _weights(place: Path) -> Source:
    if place.is_dir():
        return _folder(place)
    if place.suffix != ".safetensors":
        raise HyphaError(f'"{place.name}" is not a .safetensors file; name one, or the model\'s folder')

    def single(name: str) -> Path:
        if name != _WEIGHTS[0]:
            raise FileNotFoundError(name)
        return place

    return single


def _link(folder: Path, name: str, source: Source) -> bool:
    try:
        (folder / name).symlink_to(source(name))
    except FileNotFoundError:
        return False
    return True


def _link_weights(folder: Path, source: Source, label: str, trusted: bool) -> None:
    found = next((name for name in _WEIGHTS + (_PICKLES if trusted else ()) if _link(folder, name, source)), None)
    if found is None:
        advice = "" if trusted else "; this worker has allow_commands off, so it does not load pickled weights"
        raise HyphaError(f'"{label}" has neither {_WEIGHTS[0]} nor {_WEIGHTS[1]}{advice}')
    if not found.endswith(".json"):
        return
    shards = _read_json(folder / found).get("weight_map")
    if not isinstance(shards, dict):
        raise HyphaError(f'{found} of "{label}" has no weight_map')
    suffix = re.escape(Path(found.removesuffix(".index.json")).suffix)
    for shard in sorted(set(map(str, shards.values()))):
        if not re.fullmatch(r"\w[\w.-]*" + suffix, shard):
            raise HyphaError(f'{found} of "{label}" names {shard!r:.100}, which is not a shard beside it')
        if not _link(folder, shard, source):
            raise HyphaError(f'"{label}" lacks its shard {shard}')


def _read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise HyphaError(f"the model's {path.name} is not JSON: {error}") from None
    if not isinstance(value, dict):
        raise HyphaError(f"the model's {path.name} is not a JSON object")
    return value


def _disarmed(value: Any) -> Any:
    if isinstance(value, list):
        return [_disarmed(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("quantization_config"):
        raise HyphaError("a quantized model may download kernels, so it needs a worker with allow_commands")
    return {key: _disarmed(item) for key, item in value.items() if not _INSTRUCTION.search(key)}
