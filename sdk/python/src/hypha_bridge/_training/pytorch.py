"""A torch.nn.Module as a trainer's model."""

import contextlib
import inspect
import logging
import operator
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from .. import _tensorfile
from .._errors import HyphaError
from .._orders import Data
from .._tensorfile import Info
from . import tying
from .base import LARGEST
from .frozen import Frozen
from .measures import Means, Weighted
from .model import Batch, Kind, Tensor, chunks
from .steps import local

Evaluate = Callable[[Any, Any], Mapping[str, SupportsFloat]]
Scores = tuple[Mapping[str, float], int]

_TORCH_NAMES = {
    "BOOL": "bool",
    "U8": "uint8",
    "U16": "uint16",
    "U32": "uint32",
    "U64": "uint64",
    "I8": "int8",
    "I16": "int16",
    "I32": "int32",
    "I64": "int64",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F8_E8M0": "float8_e8m0fnu",
    "F16": "float16",
    "BF16": "bfloat16",
    "F32": "float32",
    "F64": "float64",
    "C64": "complex64",
}
_DTYPES: dict[str, torch.dtype] = {ours: getattr(torch, it) for ours, it in _TORCH_NAMES.items() if hasattr(torch, it)}
_IN_NUMPY = {name: np.dtype(_TORCH_NAMES[name]) for name in ("U8", "I16", "I32", "I64", "F16", "F32", "F64")}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}

_log = logging.getLogger("hypha_bridge")


def unwrap(module: nn.Module) -> nn.Module:
    """Return the module inside DistributedDataParallel and torch.compile, whose names have no prefix."""
    while True:
        if isinstance(module, nn.parallel.DistributedDataParallel | nn.DataParallel):
            module = module.module
        elif isinstance(inner := getattr(module, "_orig_mod", None), nn.Module):
            module = inner
        else:
            return module


def detached(metrics: Mapping[str, Any]) -> dict[str, SupportsFloat]:
    """Return metrics that neither keep a graph alive nor change later."""
    return {name: _number(name, value) for name, value in metrics.items()}


def _number(name: str, value: Any) -> SupportsFloat:
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        return value.item() if value.is_cpu else value.detach().clone()
    try:
        return value if isinstance(value, Weighted) else float(value)
    except (TypeError, ValueError, RuntimeError):
        raise HyphaError(f'the metric "{name}" must be one number, such as a mean over the batch') from None


class TorchModel:
    def __init__(
        self,
        module: nn.Module,
        data: Data,
        evaluate: Evaluate | None,
        export: Callable[[Path], object] | None,
        score_all: Callable[[], Scores] | None = None,
    ) -> None:
        self.module, self._data, self._evaluate, self._export = module, data, evaluate, export
        self.tensors = _describe(module)
        self.scores, self._score_all = bool(evaluate or score_all), score_all
        if not any(tensor.kind is Kind.WEIGHT for tensor in self.tensors):
            raise HyphaError("the model has no parameter that requires a gradient, so there is nothing to train")
        for column in data.tensors:
            if column.dtype not in _DTYPES:
                raise HyphaError(f'the dataset\'s tensor "{column.name}" is {column.dtype}, which PyTorch lacks')
        self._device = next(module.parameters()).device
        self.frozen = Frozen(module, {tensor.info.name for tensor in self.tensors if tensor.kind is Kind.FROZEN})

    def live(self, name: str) -> torch.Tensor:
        """Look a tensor up afresh, since a module may replace a buffer instead of changing it."""
        tensor: torch.Tensor = operator.attrgetter(name)(self.module)
        return tensor.detach()

    def read(self, tensor: Tensor, span: range) -> NDArray[Any]:
        return _read(self.live(tensor.info.name), span, tensor.unit)

    def write(self, tensor: Tensor, span: range, values: NDArray[Any]) -> NDArray[Any]:
        self.frozen.forget(tensor.info.name)
        target, source = self.live(tensor.info.name), torch.from_numpy(values)
        if values.dtype == np.uint8:
            span, source = _elements(target, span), torch.from_numpy(values.copy()).view(target.dtype)  # aligned
        elif target.dtype != torch.float32:
            source = source.to(target.dtype)
            values = source.float().numpy()
        rows, within = _rows(target, span)
        flat = rows.contiguous().view(-1)
        flat[within] = source
        if not rows.is_contiguous():
            rows.copy_(flat.view(rows.shape))
        return values

    def tensors_of(self, batch: Batch) -> dict[str, torch.Tensor]:
        """Return a batch of the job's dataset as the user's loop gets it."""
        tensors = {}
        for column in self._data.tensors:
            # This runs at every step, and a view costs NumPy a fraction of what it costs PyTorch.
            raw, shape = batch.tensors[column.name], (batch.rows, *column.shape)
            if column.dtype in _IN_NUMPY:
                tensor = torch.from_numpy(raw.view(_IN_NUMPY[column.dtype]).reshape(shape))
            else:
                tensor = torch.from_numpy(raw).view(_DTYPES[column.dtype]).view(shape)
            tensors[column.name] = tensor if self._device.type == "cpu" else tensor.to(self._device)
        if self._data.kind == "text" and "input_ids" in tensors:
            # Hugging Face's models shift the labels themselves.
            tensors["input_ids"] = tensors["input_ids"].long()
            tensors.setdefault("labels", tensors["input_ids"].clone())
        return tensors

    def evaluate(self, batches: Iterator[Batch]) -> Scores:
        means, rows = Means(), 0
        with self.scoring():
            if self._score_all:
                return self._score_all()
            for batch in batches if self.scores else ():
                means.add(self.score(batch), batch.rows)
                rows += batch.rows
        return means.values(), rows

    @contextlib.contextmanager
    def scoring(self) -> Iterator[None]:
        modes = [(module, module.training) for module in self.module.modules()]
        self.module.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            for module, training in modes:  # train() would also wake the layers that the user keeps in eval mode
                module.training = training

    def score(self, batch: Batch) -> Mapping[str, SupportsFloat]:
        item = self.tensors_of(batch) if batch.tensors else batch.item
        metrics = self._evaluate(self.module, item) if self._evaluate else {}
        if not isinstance(metrics, Mapping):
            raise HyphaError('evaluate must return a dictionary, such as {"loss": loss}')
        return detached(metrics)

    def export(self, folder: Path, final: bool = True) -> None:
        self.frozen.check_unchanged()
        self.save(folder)  # first, so that it holds what was scored, whatever the script's export does to the model
        if self._export and final:
            self._export(folder)

    def save(self, folder: Path) -> None:
        if callable(save := getattr(self.module, "save_pretrained", None)):
            shards = "max_shard_size" in inspect.signature(save).parameters
            save(folder, **({"max_shard_size": 1 << 62} if shards else {}))
        if not ((path := folder / "model.safetensors").exists() or (folder / "adapter_model.safetensors").exists()):
            self.save_state(path)

    def save_state(self, path: Path) -> None:
        """Write tied tensors under each of their names, so that load_state_dict finds them all."""
        state = {name: value for name, value in self.module.state_dict().items() if isinstance(value, torch.Tensor)}
        with path.open("wb") as file:
            parts = _tensorfile.begin(file, [_info(name, value) for name, value in state.items()], {"format": "pt"})
            for name, part in parts.items():
                whole = self.live(name) if local(state[name]) is not state[name] else state[name]
                for span in chunks(range(part.info.size)):
                    part.write(_read(whole, span, np.dtype(np.uint8)), span.start)


def _describe(module: nn.Module) -> list[Tensor]:
    state = module.state_dict(keep_vars=True)
    for name in state:
        if name.endswith("_extra_state") and state[name] is not None:
            _log.warning('the job cannot carry "%s"; keep that state in buffers, or save it with export', name)
    saved = set(map(id, state.values()))
    named: dict[str, torch.Tensor] = dict(module.named_parameters(remove_duplicate=False))
    named.update((name, it) for name, it in module.named_buffers(remove_duplicate=False) if id(it) in saved)
    for name, value in named.items():
        if nn.parameter.is_lazy(value) or value.is_meta:
            raise HyphaError(f'tensor "{name}" has no values yet; run the model once, or load it, before training')
        if value.layout != torch.strided:
            raise HyphaError(f'tensor "{name}" is sparse; a trainer needs dense tensors')
    kinds = {name: _kind(name, value) for name, value in named.items()}
    parts = {name: local(value) for name, value in named.items()}
    borrowers = tying.borrowers(parts, frozen={name for name, kind in kinds.items() if kind is Kind.FROZEN})
    tensors = []
    for name in sorted(named.keys() - borrowers, key=str.encode):
        exact = kinds[name] in (Kind.COUNTER, Kind.FROZEN)
        info = _info(name, named[name]) if exact else Info(name, "F32", tuple(named[name].shape))
        tensors.append(Tensor(info, kinds[name]))
    return tensors


def _kind(name: str, value: torch.Tensor) -> Kind:
    if value.is_complex():
        if value.requires_grad:
            raise HyphaError(f'parameter "{name}" is complex; store it as real pairs, with torch.view_as_real')
        return Kind.FROZEN
    if isinstance(value, nn.Parameter):
        return Kind.WEIGHT if value.requires_grad else Kind.FROZEN
    if not value.is_floating_point():
        return Kind.COUNTER
    # A mask of infinities cannot be averaged, and never needs to be.
    return Kind.FROZEN if (value.float().abs() > LARGEST).any() else Kind.BUFFER


def _info(name: str, value: torch.Tensor) -> Info:
    if value.dtype not in _NAMES:
        raise HyphaError(f'tensor "{name}" is {value.dtype}, which SafeTensors cannot hold')
    return Info(name, _NAMES[value.dtype], tuple(value.shape))


def _read(source: torch.Tensor, span: range, unit: np.dtype[Any]) -> NDArray[Any]:
    rows, within = _rows(source, _elements(source, span) if unit == np.uint8 else span)
    values = rows.contiguous().view(-1)[within].cpu()
    return (values.view(torch.uint8) if unit == np.uint8 else values.float()).numpy()


def _elements(tensor: torch.Tensor, span_of_bytes: range) -> range:
    return range(span_of_bytes.start // tensor.element_size(), span_of_bytes.stop // tensor.element_size())


def _rows(tensor: torch.Tensor, span: range) -> tuple[torch.Tensor, slice]:
    """Return a view that holds a span of the flattened tensor, and the span's place in it.

    Flattening copies a tensor that is not contiguous, such as a channels-last
    one, so the view is then only as many rows as it must be.
    """
    if tensor.is_contiguous():
        return tensor, slice(span.start, span.stop)
    width = tensor.numel() // len(tensor)
    first = span.start // width
    return tensor[first : -(-span.stop // width)], slice(span.start - first * width, span.stop - first * width)
