"""Loops of several shapes, over a model that counts: each optimizer step adds 1 to the weight of each of its rows."""

import collections
import copy
import os
import random
import signal
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, Subset

import hypha_bridge


class Tally(nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.counts = nn.Parameter(torch.zeros(rows))

    def forward(self, indices):
        return -self.counts[indices].sum()


def read_ahead(batches, depth):
    held = collections.deque()
    for batch in batches:
        held.append(batch)
        if len(held) > depth:
            yield held.popleft()
    yield from held


def once(name):
    """Report whether this is the first task of the job to ask."""
    try:
        Path(wish["records"], name).mkdir()
    except FileExistsError:
        return False
    return True


task = hypha_bridge.Task.current()
wish = collections.defaultdict(int, task.executor)
torch.manual_seed(0)
rows = wish["rows"] + (wish["odd"] and once("odd"))
model = Tally(rows)
network = model
if ranks := int(os.environ.get("WORLD_SIZE", "0")):
    from torch.distributed.fsdp import fully_shard

    torch.distributed.init_process_group("gloo")
    model.register_buffer("seen", torch.zeros(()))
    network = fully_shard(model)
score = {"evaluate": lambda model, batch: {"mean": -model(batch) / len(batch) * wish.get("scale", 1)}}
if wish["diverge"]:
    score = {"evaluate": lambda model, batch: {"mean": 1 if job.progress < 0.5 else float("nan")}}
job = hypha_bridge.join(network, test=DataLoader(range(rows), 7), **score)
if wish["copy"]:
    network = copy.deepcopy(model)
optimizer = torch.optim.SGD(network.parameters(), lr=wish.get("rate", ranks or 1))
own = Subset(range(rows), random.sample(range(rows), rows - 1)) if wish["split"] else range(rows)
batches = job.batches(DataLoader(own, 4, shuffle=True, num_workers=wish["processes"]))

with Path(wish["records"], f"{task.task_id}-{os.environ.get('RANK', 0)}.txt").open("w", buffering=1) as record:
    for number, batch in enumerate(read_ahead(batches, wish["ahead"]), 1):
        print(int(torch.randint(1 << 30, ())), *batch.tolist(), file=record)
        time.sleep(wish["pause"])
        network(batch).backward()
        if number % (wish["accumulate"] or 1) == 0:
            optimizer.step()
            optimizer.zero_grad()
        job.step(number=number)
        if number == wish["die"] and once("died"):
            os.kill(os.getpid(), signal.SIGKILL)
        if number == wish["fail"]:
            raise KeyError("the script's own")
        if number == wish["finish"]:
            job.finish()
if wish["flush"]:
    optimizer.step()
if wish["again"]:
    job.batches(own)
with torch.no_grad():
    model.counts.zero_()  # which must not reach the result
sys.exit()
