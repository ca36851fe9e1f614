"""What a trainer needs of a model, whatever framework holds it."""

import enum
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .._tensorfile import Info
from .codecs import BLOCK, Bytes

CHUNK = 256 * BLOCK
"""Values that are worked on at once, so that the passes over them stay in the cache."""


def chunks(span: range) -> Iterator[range]:
    return (range(start, min(start + CHUNK, span.stop)) for start in span[::CHUNK])


class Kind(enum.Enum):
    """How a tensor is kept alike on all trainers."""

    WEIGHT = "weight"
    BUFFER = "buffer"
    COUNTER = "counter"
    FROZEN = "frozen"


class Tensor(NamedTuple):
    """A tensor as it is exchanged. Its units are float32 for weights and buffers, and bytes for the rest."""

    info: Info
    kind: Kind

    @property
    def unit(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if self.kind in (Kind.WEIGHT, Kind.BUFFER) else np.uint8)

    @property
    def span(self) -> range:
        return range(self.info.size // self.unit.itemsize)

    def __str__(self) -> str:
        return f"a {self.kind.value} tensor, {self.info}"


@dataclass(frozen=True)
class Batch:
    rows: int
    tensors: Mapping[str, Bytes]
    """The dataset's tensors, each as [rows, bytes of a row]."""


class Model(Protocol):
    @property
    def tensors(self) -> Iterable[Tensor]:
        """Every tensor, with tied ones once, under the least of their names."""

    @property
    def scores(self) -> bool:
        """Whether `evaluate` measures anything, and so is worth moving the weights for."""

    def read(self, tensor: Tensor, span: range) -> NDArray[Any]:
        """Return units of the flattened tensor. They may be the model's own memory."""

    def write(self, tensor: Tensor, span: range, values: NDArray[Any]) -> NDArray[Any]:
        """Set units of the tensor. Return `values` itself, or what a narrower type has rounded them to."""

    def evaluate(self, batches: Iterator[Batch]) -> Mapping[str, float]:
        """Score the tensors as they are."""

    def export(self, folder: Path, final: bool) -> None:
        """Write model.safetensors, and if it is final whatever else the user is to get."""
