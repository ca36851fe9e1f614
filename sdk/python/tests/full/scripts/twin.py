"""The executor mlp's network, in PyTorch."""

import torch
from torch import nn

import hypha_bridge


def score(model, batch):
    logits, labels = model(batch["inputs"].flatten(1) / 255), batch["labels"]
    return {
        "loss": nn.functional.cross_entropy(logits, labels),
        "accuracy": (logits.argmax(1) == labels).float().mean(),
    }


model = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10))
optimizer = torch.optim.AdamW(model.parameters(), fused=True)
job = hypha_bridge.join(model, evaluate=score)
for batch in job.batches():
    optimizer.param_groups[0]["lr"] = 0.001 * min(1, (1 - job.progress) / 0.3)
    loss = score(model, batch)["loss"]
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    job.step(loss=loss)
