"""A trainer with 8M random weights, whose every step is a sleep."""

import time

import torch

import hypha_bridge

torch.seed()
model = torch.nn.Sequential(*(torch.nn.Linear(1000, 1000, bias=False) for _ in range(8)))
print("built at", time.time(), flush=True)

job, last = hypha_bridge.join(model), None
for _ in job.batches():
    began = time.monotonic()
    if last and began - last > 1:
        print("waited", began - last, flush=True)
    with torch.no_grad():
        for weights in model.parameters():
            weights[:, 0] += torch.randn(1000)  # or equal deltas would be one file, and never sent
    time.sleep(max(began + 0.1 - time.monotonic(), 0))
    job.step(loss=1.0)
    last = time.monotonic()
