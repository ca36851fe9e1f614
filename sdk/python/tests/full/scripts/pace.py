"""Times rounds of a trainer beside the plain loop, for BenchmarkPyTorchTrainer.

A round lasts from its first batch to the next round's, so it includes the
exchange. The plain loop runs in the middle of it, when the hosts are quiet,
and its time is taken out.
"""

import json
import runpy
import time
from pathlib import Path

import torch

import hypha_bridge

STEPS = 100
fashion = runpy.run_path("fashion.py")


def stepper(model):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.003)

    def step(batch):
        loss = torch.nn.functional.cross_entropy(model(batch["inputs"][:, None] / 255), batch["labels"])
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        return loss

    return step


model = fashion["network"]()
step, plain_step = stepper(model), stepper(fashion["network"]())
job = hypha_bridge.join(model)
plain_batches = fashion["batches"](job.settings["dataset"], size=64, epochs=100)

starts, plain = [], []
for number, batch in enumerate(job.batches()):
    if number % STEPS == 0:
        starts.append(time.perf_counter())
    if number % STEPS == STEPS // 2:
        began = time.perf_counter()
        for _ in range(STEPS):
            plain_step(next(plain_batches))
        plain.append(time.perf_counter() - began)
    job.step(loss=step(batch))

rounds = [{"plain": p, "trainer": end - start - p} for start, end, p in zip(starts, starts[1:], plain, strict=False)]
Path(job.settings["times"]).write_text(json.dumps(rounds))
