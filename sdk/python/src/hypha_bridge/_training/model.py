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


Run = tuple[tuple[int, range], ...]
"""Rows of a script's own data: some epochs, each with places in its order."""


@dataclass(frozen=True)
class Batch:
    rows: int
    tensors: Mapping[str, Bytes]
    """The dataset's tensors, each as [rows, bytes of a row]."""
    runs: tuple[Run, ...] = ()
    """Without a dataset: this batch, and those that will probably follow."""
    item: Any = None
    """Or what the script's own test loader has made."""


def share(rows: int, rank: int, ranks: int) -> range:
    """Return one rank's rows of a batch."""
    return range(rank * rows // ranks, (rank + 1) * rows // ranks)


class Steps(Protocol):
    """Knows which of the batches that a script has been handed are in its weights."""

    def held(self, moved: bool) -> int:
        """Return how many of the last rows are not yet, given whether any weight has ever changed."""

    def forget(self) -> None:
        """Hold none of the rows so far."""

    def doubt(self, progress: float, last: bool) -> str:
        """Given that no weight has changed, return the likely cause, unless it is too early to say."""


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

    def evaluate(self, batches: Iterator[Batch]) -> tuple[Mapping[str, float], int]:
        """Score the tensors as they are, and say on how many rows."""

    def export(self, folder: Path, final: bool) -> None:
        """Write model.safetensors, and if it is final whatever else the user is to get."""
