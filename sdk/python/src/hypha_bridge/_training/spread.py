"""A model that is on several ranks, whole on each or sharded among them, as rank 0 sees it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray

from .model import Batch, Tensor
from .pytorch import Scores, TorchModel
from .ranks import Ranks, is_sharded


class Spread(TorchModel):
    """Of a sharded model, one tensor at a time is whole."""

    def __init__(self, ranks: Ranks, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._ranks = ranks
        self.sharded = any(map(is_sharded, self.module.parameters()))
        self._written: set[str] = set()
        self._whole: dict[str, torch.Tensor] = {}
        ranks.calls.update(copy=self._copy, gather=self._gather, scatter=self._scatter)
        ranks.calls.update(score=self._score_alike, evaluate=self._evaluate_alike)

    def live(self, name: str) -> torch.Tensor:
        if not is_sharded(tensor := super().live(name)):
            return tensor
        if name not in self._whole:
            self._release()
            self._whole[name] = self._ranks.call("gather", name)
        return self._whole[name]

    def write(self, tensor: Tensor, span: range, values: NDArray[np.generic]) -> NDArray[Any]:
        held = super().write(tensor, span, values)
        self._written.add(tensor.info.name)
        return held

    def publish(self) -> None:
        """Give the other ranks all that has been written."""
        self._release()
        if self._written:
            self._ranks.call("copy", sorted(self._written))
            self._written.clear()

    def reshard(self) -> None:
        """FSDP2 leaves some tensors whole after a pass, in copies that it would not refresh."""
        for module in self.module.modules() if self.sharded else ():
            if callable(reshard := getattr(module, "reshard", None)):
                reshard()

    def evaluate(self, batches: Iterator[Batch]) -> Scores:
        if not self._score_all:
            return super().evaluate(batches)
        self.publish()
        scores: Scores = self._ranks.call("evaluate", None)
        return scores

    def score(self, batch: Batch) -> Mapping[str, SupportsFloat]:
        if not self.sharded:
            return super().score(batch)
        self.publish()
        metrics: Mapping[str, SupportsFloat] = self._ranks.call("score", batch)
        return metrics

    def save(self, folder: Path) -> None:
        if not self.sharded:
            return super().save(folder)
        self.save_state(folder / "model.safetensors")
        if callable(save := getattr(getattr(self.module, "config", None), "save_pretrained", None)):
            save(folder)

    def _release(self) -> None:
        for name in self._written & self._whole.keys():
            self._ranks.call("scatter", name)
            self._written.remove(name)
        self._whole.clear()

    def _copy(self, names: list[str]) -> None:
        for name in names:
            tensor = super().live(name)
            dense = tensor.contiguous()
            dist.broadcast(dense.view(-1).view(torch.uint8), src=0)  # as bytes, since backends lack some types
            tensor.copy_(dense)

    def _gather(self, name: str) -> torch.Tensor:
        shards: Any = super().live(name)
        whole: torch.Tensor = shards.full_tensor()
        return whole

    def _scatter(self, name: str) -> None:
        from torch.distributed.tensor import distribute_tensor

        shards: Any = super().live(name)
        whole = self._whole.get(name)
        if whole is None:
            whole = torch.empty(shards.shape, dtype=shards.dtype, device=shards.device)
        shards.copy_(distribute_tensor(whole, shards.device_mesh, shards.placements))

    def _evaluate_alike(self, _: None) -> Scores:
        scores = super().evaluate(iter(()))
        self.reshard()
        return scores

    def _score_alike(self, batch: Batch) -> Mapping[str, SupportsFloat]:
        with self.scoring():
            metrics = super().score(batch)
        self.reshard()
        return metrics
