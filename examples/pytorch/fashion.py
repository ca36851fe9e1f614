"""The network, and a loader of the prepared dataset for training without Hypha."""

from collections.abc import Iterator
from pathlib import Path

import torch
from torch import nn


def network() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2, padding=2),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 10),
    )


def rows(folder: str) -> dict[str, torch.Tensor]:
    from safetensors.torch import load_file  # workers need not have it

    slices = [load_file(path) for path in sorted(Path(folder).glob("*.safetensors"))]
    return {name: torch.cat([tensors[name] for tensors in slices]) for name in ("inputs", "labels")}


def batches(folder: str, size: int, epochs: int) -> Iterator[dict[str, torch.Tensor]]:
    tensors = rows(folder)
    for _ in range(epochs):
        for chosen in torch.randperm(len(tensors["labels"])).split(size):
            yield {name: values[chosen] for name, values in tensors.items()}
