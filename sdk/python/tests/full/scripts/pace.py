"""Times rounds of a trainer beside the plain loop, for BenchmarkPyTorchTrainer.

A round lasts from its first batch to the next round's, so it includes the
exchange. The plain loop takes turns with it, and its time is taken out. The
turns are short because a machine's speed drifts, and none is next to the
exchange, so that the hosts' work there counts against the trainer alone.
"""

import json
import runpy
import time
from pathlib import Path

import torch

import hypha_bridge

STEPS, TURN = 100, 10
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

starts, plain, pauses = [], [], []
stepped = time.perf_counter()
for number, batch in enumerate(job.batches()):
    if number % STEPS == 0:
        starts.append(time.perf_counter())
        pauses.append(starts[-1] - stepped)
        plain.append(0.0)
    if number % TURN == TURN // 2:
        began = time.perf_counter()
        for _ in range(TURN):
            plain_step(next(plain_batches))
        plain[-1] += time.perf_counter() - began
    job.step(loss=step(batch))
    stepped = time.perf_counter()

rounds = [
    {"plain": p, "trainer": end - start - p, "exchange": pause}
    for start, end, p, pause in zip(starts, starts[1:], plain, pauses[1:], strict=False)
]
Path(job.settings["times"]).write_text(json.dumps(rounds))
