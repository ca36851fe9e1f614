"""Gathers a model's files into one folder, which is all that transformers is shown.

A model's own files can tell transformers to unpickle, import or download. Unless
the worker lets jobs run code anyway, only files known to be plain data are
gathered, and such instructions are taken out of the configuration.
"""

import functools
import json
import re
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from blake3 import blake3

from .. import _tensorfile
from .._errors import HyphaError
from ._hub import Hub, Repository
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
ADAPTER_CONFIG, ADAPTER_WEIGHTS = "adapter_config.json", "adapter_model.safetensors"
BASE_DIGEST = "hypha.base_digest"
"""In the metadata of an adapter's weights: the `Files.digest` of the model that it was trained on."""

_HUB_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")
_INSTRUCTION = re.compile(r"auto_map|transformers_weights|configuration_files|fusion_config|_implementation|kernels")
_ADAPTER_INSTRUCTION = re.compile(r"auto_mapping|megatron|base_model_name_or_path|runtime_config")
_TOKENIZER_SETTING = re.compile(r"\w+_token|\w+_special_tokens|added_tokens_decoder|chat_template")
_TOKENIZER_CLASS = re.compile(r"\w+Tokenizer(Fast)?|TokenizersBackend")

Source = Callable[[str], Path]
"""Returns one of a model's files by name, or raises FileNotFoundError."""


@dataclass(frozen=True)
class Files:
    folder: Path
    adapter: Path | None
    settings: Settings
    """The job's, except that if those name an adapter as the model, these name its base."""
    revision: str | None
    """That of a model from the hub: its commit, if the hub names one."""

    @property
    def commit(self) -> str:
        return self.revision if self.revision and re.fullmatch("[0-9a-f]{40}", self.revision) else ""

    @functools.cached_property
    def digest(self) -> str:
        """Identifies the weights, without the adapter."""
        digest = blake3()
        for path in sorted(path for path in self.folder.iterdir() if path.suffix in (".safetensors", ".bin")):
            with path.open("rb") as file:
                while piece := file.read(1 << 20):
                    digest.update(piece)
        return digest.hexdigest()


class NoBase(HyphaError):
    """The model that an adapter belongs to cannot be had."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; name the base in executor.model, and the adapter in executor.weights")
        self.cause = cause


@dataclass(frozen=True)
class Gatherer:
    work: Path
    """Where the job's files are."""
    scratch: Path
    hub: Hub
    trusted: bool

    def gather(self, settings: Settings, commit: str = "") -> Files:
        """A commit overrides the revision of the model, or of its base if it is an adapter."""
        source = self._source(settings)
        adapter_source = _weights(self._place("weights", settings.weights)) if settings.weights else source
        if (place := _local(settings.model, self.work, self.trusted)) and place.is_file() and not settings.weights:
            adapter_source = _nothing
        adapter, named = self._adapter(adapter_source, settings)
        if adapter and not settings.weights and not any(_has(source, it) for it in _WEIGHTS + _PICKLES * self.trusted):
            files = self._base_of(adapter, named, settings, commit, source)
        else:
            files = self._model(settings.at(commit), self._source(settings.at(commit)) if commit else source, adapter)
        if adapter and not settings.weights and (digest := _base_digest(adapter)) and digest != files.digest:
            other = f'"{files.settings.model}"' if files.settings.model != settings.model else "the model beside it"
            raise NoBase(f'the adapter in "{settings.model}" was trained on other weights than those of {other}')
        if adapter and settings.trust_remote_code and files.settings.model == settings.model:
            if settings.lora:
                raise HyphaError("with trust_remote_code, an adapter to train further needs a folder of its own")
            return replace(files, adapter=None)  # transformers finds it
        return files

    def _place(self, key: str, written: str) -> Path:
        if (place := _local(written, self.work, self.trusted)) is None:
            raise _absent(key, written)
        return place

    def _source(self, settings: Settings) -> Source:
        is_name = _HUB_NAME.fullmatch(settings.model) and not settings.model.endswith(".safetensors")
        if is_name and not _local(settings.model, self.work, self.trusted):
            return Repository(self.hub, settings)
        place = self._place("model", settings.model)
        return _folder(place.parent if place.is_file() else place)

    def _model(
        self, settings: Settings, source: Source, adapter: Path | None, tokenizer: Source | None = None
    ) -> Files:
        place = _local(settings.model, self.work, self.trusted)
        weights = _weights(place) if place and not settings.from_scratch else source
        if settings.weights and not _is_bare_adapter(other := self._place("weights", settings.weights)):
            if settings.lora:
                raise HyphaError(
                    "an adapter names one model as its base; put executor.weights in a folder with "
                    "config.json and the tokenizer, and name that in executor.model"
                )
            weights = _weights(other)
        try:
            config = read_json(source("config.json"))
        except FileNotFoundError as error:
            raise _Unfound(settings.model, bool(place), error) from None

        folder = Path(tempfile.mkdtemp(prefix="model-", dir=self.scratch))
        (folder / "config.json").write_text(json.dumps(config if self.trusted else _disarmed(config)))
        for name in TOKENIZER_FILES:
            _link(folder, name, tokenizer or source)
        _link(folder, "generation_config.json", source)
        if not settings.from_scratch:
            _link_weights(folder, weights, settings.weights or settings.model, self.trusted)
        revision = (source.commit or settings.revision) if isinstance(source, Repository) else None
        return Files(folder, adapter, settings, revision)

    def _base_of(self, adapter: Path, named: dict[str, Any], settings: Settings, commit: str, own: Source) -> Files:
        name, revision = named.get("base_model_name_or_path"), named.get("revision") or "main"
        if not (name and isinstance(name, str) and isinstance(revision, str) and (name + revision).isprintable()):
            raise NoBase(f'the adapter in "{settings.model}" does not name its base model')
        base = replace(settings, model=name, revision=commit or revision)
        absent = NoBase(f'the adapter in "{settings.model}" needs the model "{name:.200}", which was not found')
        try:
            source = self._source(base)
        except HyphaError:
            raise absent from None
        try:
            return self._model(base, source, adapter, own if _has(own, "tokenizer.json") else None)
        except _Unfound:
            raise absent from None

    def _adapter(self, source: Source, settings: Settings) -> tuple[Path | None, dict[str, Any]]:
        """Return a folder with the source's adapter, if it has one, and that adapter's whole config."""
        label = settings.weights or settings.model
        try:
            config = read_json((_nothing if settings.from_scratch else source)(ADAPTER_CONFIG))
        except FileNotFoundError:
            return None, {}
        if config.get("peft_type") != "LORA":
            raise HyphaError(f'the adapter in "{label}" is not LoRA; merge it into the model with peft, or remove it')
        folder = Path(tempfile.mkdtemp(prefix="adapter-", dir=self.scratch))
        kept = {key: value for key, value in config.items() if self.trusted or not _ADAPTER_INSTRUCTION.search(key)}
        (folder / ADAPTER_CONFIG).write_text(json.dumps(kept))
        if not any(_link(folder, name, source) for name in (ADAPTER_WEIGHTS, "adapter_model.bin")[: 1 + self.trusted]):
            raise HyphaError(f'"{label}" has {ADAPTER_CONFIG} but no {ADAPTER_WEIGHTS}; add one, or remove the other')
        return folder, config


def copy_tokenizer(folder: Path, out: Path) -> None:
    for name in TOKENIZER_FILES:
        if (folder / name).exists():
            shutil.copyfile(folder / name, out / name)


def plain_tokenizer(folder: Path) -> Path:
    """Return a folder with the tokenizer, less every setting that could name a file or a module."""
    plain = Path(tempfile.mkdtemp(prefix="tokenizer-", dir=folder.parent))
    for name in ("config.json", "tokenizer.json", "chat_template.jinja"):
        _link(plain, name, _folder(folder))
    for name in ("tokenizer_config.json", "special_tokens_map.json"):
        if (folder / name).exists():
            config = read_json(folder / name)
            kept = {key: it for key, it in config.items() if type(it) is bool or _TOKENIZER_SETTING.fullmatch(key)}
            if _TOKENIZER_CLASS.fullmatch(str(config.get("tokenizer_class"))):
                kept["tokenizer_class"] = config["tokenizer_class"]
            (plain / name).write_text(json.dumps(kept))
    return plain


def _base_digest(adapter: Path) -> str | None:
    try:
        with (adapter / ADAPTER_WEIGHTS).open("rb") as file:
            return _tensorfile.parse(file)[0].get(BASE_DIGEST)
    except (FileNotFoundError, _tensorfile.FormatError):  # peft says what is wrong with it
        return None


def _is_bare_adapter(place: Path) -> bool:
    return (place / ADAPTER_CONFIG).exists() and not any((place / name).exists() for name in _WEIGHTS + _PICKLES)


class _Unfound(HyphaError):
    def __init__(self, model: str, is_local: bool, cause: Exception) -> None:
        super().__init__(
            f'the model "{model}" has no config.json; list it in files, '
            "or name a hub model in executor.model and these weights in executor.weights"
            if is_local
            else f'the model "{model}" was not found on the hub, or among the job\'s files ({cause}); '
            "check executor.model and executor.revision, and give a private or gated model an executor.token"
        )


def _absent(key: str, written: str) -> HyphaError:
    return HyphaError(f'executor.{key} is "{written}", which is not in the work folder; list it in the job\'s files')


def _local(written: str, work: Path, trusted: bool) -> Path | None:
    path = work / written.replace("\\", "/")
    if not trusted and not path.resolve().is_relative_to(work.resolve()):
        raise HyphaError(f'"{written}" is outside the work folder, and this worker has allow_commands off')
    return path if path.exists() else None


def _nothing(name: str) -> Path:
    raise FileNotFoundError(name)


def _has(source: Source, name: str) -> bool:
    try:
        return source(name).exists()
    except FileNotFoundError:
        return False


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
    shards = read_json(folder / found).get("weight_map")
    if not isinstance(shards, dict):
        raise HyphaError(f'{found} of "{label}" has no weight_map')
    suffix = re.escape(Path(found.removesuffix(".index.json")).suffix)
    for shard in sorted(set(map(str, shards.values()))):
        if not re.fullmatch(r"\w[\w.-]*" + suffix, shard):
            raise HyphaError(f'{found} of "{label}" names {shard!r:.100}, which is not a shard beside it')
        if not _link(folder, shard, source):
            raise HyphaError(f'"{label}" lacks its shard {shard}')


def read_json(path: Path) -> dict[str, Any]:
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
