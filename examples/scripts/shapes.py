"""Made-up pictures of four shapes, so that these examples need no download, and a network for them."""

import torch
from torch import nn

CLASSES = ["disc", "ring", "square", "cross"]
SIZE = 16


class Shapes(torch.utils.data.Dataset[tuple[torch.Tensor, torch.Tensor]]):
    def __init__(self, pictures: torch.Tensor, labels: torch.Tensor, augment: bool = False) -> None:
        self.pictures, self.labels, self.augment = pictures, labels, augment

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, torch.Tensor]:
        picture = self.pictures[index]
        if self.augment:
            picture = picture.rot90(int(torch.randint(4, ())), (1, 2)) + 0.1 * torch.randn_like(picture)
        return picture, self.labels[index]


def draw(rows: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    chance = torch.Generator().manual_seed(seed)
    labels = torch.arange(rows) % len(CLASSES)
    x0, y0, radius = (low + 3 * torch.rand(rows, 1, 1, generator=chance) for low in (6, 6, 3))
    x, y = (torch.arange(SIZE) - x0).abs(), (torch.arange(SIZE)[:, None] - y0).abs()
    distance, square = x.hypot(y), x.maximum(y) < radius
    masks = [distance < radius, (distance - radius).abs() < 1, square, square & (x.minimum(y) < 1)]
    pictures = torch.stack(masks)[labels, torch.arange(rows)][:, None].float()
    return pictures + 0.2 * torch.randn(pictures.shape, generator=chance), labels


def network() -> nn.Module:
    layers = [nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU(), nn.AdaptiveMaxPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(128, len(CLASSES)))


def score(model: nn.Module, batch: list[torch.Tensor]) -> dict[str, torch.Tensor]:
    logits, labels = model(batch[0]), batch[1]
    return {
        "loss": nn.functional.cross_entropy(logits, labels),
        "accuracy": (logits.argmax(1) == labels).float().mean(),
    }
