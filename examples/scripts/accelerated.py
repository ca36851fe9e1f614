# /// script
# dependencies = ["accelerate", "torch"]
# ///
"""A loop with accelerate, which adds up the gradients of two batches."""

import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader

import hypha_bridge
import shapes

accelerator = Accelerator(gradient_accumulation_steps=2)
loader = DataLoader(shapes.Shapes(*shapes.draw(4000, seed=0)), 16, shuffle=True)
test = accelerator.prepare(DataLoader(shapes.Shapes(*shapes.draw(400, seed=1)), 100))
model = shapes.network()
model, optimizer, loader = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), lr=0.003), loader)

job = hypha_bridge.join(model, evaluate=shapes.score, test=test)
for batch in job.batches(loader):
    with accelerator.accumulate(model):
        loss = shapes.score(model, batch)["loss"]
        accelerator.backward(loss)
        optimizer.step()
        optimizer.zero_grad()
    job.step(loss=loss)
