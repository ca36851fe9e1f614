"""Fits a line under torchrun, and records what each rank saw."""

import json
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import hypha_bridge


def score(model, batch):
    return {"loss": nn.functional.mse_loss(model(batch["x"]), batch["y"])}


dist.init_process_group("gloo")
model = nn.parallel.DistributedDataParallel(nn.Linear(2, 1))
optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
job = hypha_bridge.join(model, evaluate=score)
steps = []
for batch in job.batches():
    steps.append({"rows": batch["id"].tolist(), "weights": model.module.weight.tolist(), "progress": job.progress})
    score(model, batch)["loss"].backward()
    optimizer.step()
    optimizer.zero_grad()
    job.step(rank=dist.get_rank())
steps.append({"rows": [], "weights": model.module.weight.tolist(), "progress": job.progress})
Path(job.settings["records"], f"{job.bridge.task.task_id}-{os.environ['RANK']}.json").write_text(json.dumps(steps))
dist.destroy_process_group()
