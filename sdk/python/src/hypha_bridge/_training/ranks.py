"""The ranks that torchrun starts on one worker, acting as one trainer.

Rank 0 alone talks to the job. It deals each batch out to the others, with the
tensors that the job has changed. DistributedDataParallel does the rest.
"""

import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple, SupportsFloat

import torch
import torch.distributed as dist
from torch import nn

from .._errors import HyphaError
from .model import Batch
from .pytorch import TorchModel

# Rank 0 may wait long for the network. If it dies, torchrun ends the others.
_PATIENCE = timedelta(days=365)

Measured = list[tuple[Mapping[str, SupportsFloat], int]]


class Share(NamedTuple):
    """One rank's part of a batch."""

    batch: Batch
    counted: int  # its rows, or 0 if they only repeat another rank's
    progress: float


def count(module: nn.Module) -> int:
    """Return the number of ranks, once sure that they average their gradients."""
    ranks = dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
    if max(ranks, int(os.environ.get("WORLD_SIZE", "1"))) == 1:
        return 1
    if not any(isinstance(inner, nn.parallel.DistributedDataParallel) for inner in module.modules()):
        raise HyphaError(
            "under torchrun, call torch.distributed.init_process_group(), "
            "and give join the model wrapped in DistributedDataParallel"
        )
    return ranks


class Ranks:
    """Every rank makes the same calls, in the same order."""

    def __init__(self, model: TorchModel) -> None:
        self._model = model
        self._group: Any = dist.new_group(backend="gloo", timeout=_PATIENCE)
        self._size = dist.get_world_size()
        self.leads = dist.get_rank() == 0

    def deal(self, batch: Batch | None, progress: float) -> Share | None:
        """Take rank 0's changed tensors. Return this rank's share of its batch, or None if it has no more."""
        hands: list[Any] | None = None
        if self.leads:
            changed = sorted(self._model.written)
            hands = [(batch and self._share(batch, rank, progress), changed) for rank in range(self._size)]
        received: list[Any] = [None]
        dist.scatter_object_list(received, hands, src=0, group=self._group)
        hand: tuple[Share | None, list[str]] = received[0]
        share, changed = hand
        for name in changed:
            tensor = self._model.live(name)
            dense = tensor.contiguous()
            dist.broadcast(dense.view(-1).view(torch.uint8), src=0)  # as bytes, since backends lack some types
            tensor.copy_(dense)
        self._model.written.clear()
        return share

    def gather(self, measured: Measured) -> Measured:
        """Return what every rank has measured to rank 0, and nothing to the others."""
        own = [({name: float(value) for name, value in metrics.items()}, rows) for metrics, rows in measured]
        gathered: list[Any] | None = [None] * self._size if self.leads else None
        dist.gather_object(own, gathered, dst=0, group=self._group)
        return [entry for entries in gathered or () for entry in entries]

    def _share(self, batch: Batch, rank: int, progress: float) -> Share:
        start, stop = rank * batch.rows // self._size, (rank + 1) * batch.rows // self._size
        rows = max(stop - start, 1)  # a rank that skipped its backward pass would hang the others
        tensors = {name: values[start : start + rows] for name, values in batch.tensors.items()}
        return Share(Batch(rows, tensors), stop - start, progress)
