"""A job's first weights: the only files that name its tensors."""

import json
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np

from .. import _tensorfile
from .._errors import HyphaError
from .._tensorfile import FormatError, Part
from .model import Kind, Model, Tensor, chunks

_BASE, _FROZEN = "hypha.base/1", "hypha.frozen/1"

LARGEST = 1e18
"""Aggregators refuse a value beyond this."""


def write_base(file: IO[bytes], model: Model) -> None:
    buffers = json.dumps([t.info.name for t in model.tensors if t.kind is Kind.BUFFER])
    _write(file, model, [t for t in model.tensors if t.kind is not Kind.FROZEN], {"format": _BASE, "buffers": buffers})


def write_layout(file: IO[bytes], base: IO[bytes]) -> None:
    base.seek(0)
    length = base.read(8)
    file.write(length + base.read(int.from_bytes(length, "little")))


def write_frozen(file: IO[bytes], model: Model) -> None:
    _write(file, model, [t for t in model.tensors if t.kind is Kind.FROZEN], {"format": _FROZEN})


def _write(file: IO[bytes], model: Model, tensors: list[Tensor], metadata: Mapping[str, str]) -> None:
    parts = _tensorfile.begin(file, [tensor.info for tensor in tensors], metadata)
    for tensor in tensors:
        for span in chunks(tensor.span):
            values = model.read(tensor, span)
            if values.dtype == np.float32 and not np.abs(values).max() <= LARGEST:
                raise HyphaError(f'tensor "{tensor.info.name}" holds NaN, infinity or a huge value before any training')
            parts[tensor.info.name].write(values, span.start * values.itemsize)


def open_base(file: IO[bytes], size: int = 0) -> dict[Tensor, Part]:
    metadata, parts = _open(file, _BASE, size)
    buffers = set(json.loads(metadata.get("buffers", "[]")))

    def kind(part: Part) -> Kind:
        if part.info.dtype != "F32":
            return Kind.COUNTER
        return Kind.BUFFER if part.info.name in buffers else Kind.WEIGHT

    return {Tensor(part.info, kind(part)): part for part in parts}


def adopt(model: Model, base: Iterable[Tensor], frozen_file: IO[bytes] | None) -> None:
    """Check the model against the job's, and give it the job's frozen tensors."""
    frozen = {Tensor(part.info, Kind.FROZEN): part for part in _open(frozen_file, _FROZEN)[1]} if frozen_file else {}
    if difference := _difference(model.tensors, [*base, *frozen]):
        raise HyphaError(f"{difference}; every trainer must build the same model")
    for tensor, part in frozen.items():
        for span in chunks(tensor.span):
            values = np.empty(len(span), np.uint8)
            part.read(values, span.start)
            model.write(tensor, span, values)


def _difference(own: Iterable[Tensor], job: Iterable[Tensor]) -> str:
    ours, theirs = ({tensor.info.name: tensor for tensor in tensors} for tensors in (own, job))
    for name in sorted(ours.keys() | theirs.keys()):
        if name not in theirs:
            return f"this trainer's model has the tensor \"{name}\", and the job's has not"
        if name not in ours:
            return f"the job's model has the tensor \"{name}\", and this trainer's has not"
        if ours[name] != theirs[name]:
            return f"in this trainer's model \"{name}\" is {ours[name]}, but in the job's it is {theirs[name]}"
    return ""


def _open(file: IO[bytes], expected: str, size: int = 0) -> tuple[dict[str, str], Iterable[Part]]:
    try:
        metadata, parts = _tensorfile.parse(file, size=size)
        if metadata.get("format") != expected:
            raise FormatError(f"its format is {metadata.get('format')!r:.40}, and this version reads {expected!r}")
    except FormatError as error:
        raise FormatError(f"the job's first weights: {error}") from None
    return metadata, parts.values()
