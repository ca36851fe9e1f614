"""Trains a small convolutional network on Fashion-MNIST."""

import torch
from torch import nn
from torch.nn import functional as F

import fashion
import hypha_bridge

model = fashion.network()
optimizer = torch.optim.AdamW(model.parameters(), lr=0.003)


def score(model: nn.Module, batch: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    logits, labels = model(batch["inputs"][:, None] / 255), batch["labels"]
    return {"loss": F.cross_entropy(logits, labels), "accuracy": (logits.argmax(1) == labels).float().mean()}


job = hypha_bridge.join(model, evaluate=score)
for batch in job.batches():
    loss = score(model, batch)["loss"]
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    job.step(loss=loss)
