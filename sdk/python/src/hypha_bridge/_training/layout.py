"""Where each tensor lies in what a job exchanges."""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .codecs import BLOCK
from .model import Kind, Tensor

EXCHANGED = (Kind.WEIGHT, Kind.BUFFER, Kind.COUNTER)

Extent = dict[Kind, range]
"""A part of each vector."""


def cut(values: NDArray[Any], span: range) -> NDArray[Any]:
    return values[span.start : span.stop]


class Overlap(NamedTuple):
    """What one tensor has in common with a span of a vector."""

    tensor: Tensor
    in_tensor: range
    in_vector: range


class Vector:
    """Tensors joined end to end, in the order of their names."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self.tensors = sorted(tensors, key=lambda tensor: tensor.info.name.encode())
        self._starts = [0, *itertools.accumulate(len(tensor.span) for tensor in self.tensors)]
        self.length = self._starts[-1]

    def blocks(self, i: int, n: int) -> range:
        """Return the i-th of n nearly equal runs of blocks. The last block is whole, so it may hold padding."""
        blocks = -(-self.length // BLOCK)
        return range(i * blocks // n * BLOCK, (i + 1) * blocks // n * BLOCK)

    def overlaps(self, span: range) -> Iterator[Overlap]:
        for i in range(bisect.bisect_right(self._starts, span.start) - 1, len(self.tensors)):
            start = self._starts[i]
            if start >= span.stop:
                break
            low, high = max(start, span.start), min(self._starts[i + 1], span.stop)
            if low < high:
                yield Overlap(self.tensors[i], range(low - start, high - start), range(low, high))


class Layout:
    def __init__(self, tensors: Iterable[Tensor], fragments: int, stripes: int) -> None:
        tensors = list(tensors)
        self.vectors = {kind: Vector(t for t in tensors if t.kind is kind) for kind in EXCHANGED}
        self.fragments, self.stripes = fragments, stripes
        self.whole = self._extent(0, 1)

    def piece(self, turn: int, stripe: int) -> Extent:
        """Return one stripe of the fragment that a turn exchanges."""
        return self._extent(turn % self.fragments * self.stripes + stripe, self.fragments * self.stripes)

    def _extent(self, i: int, n: int) -> Extent:
        return {
            Kind.WEIGHT: self.vectors[Kind.WEIGHT].blocks(i, n),
            Kind.BUFFER: self.vectors[Kind.BUFFER].blocks(i, n),
            Kind.COUNTER: range(self.vectors[Kind.COUNTER].length if i == 0 else 0),
        }
