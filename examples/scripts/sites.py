# /// script
# dependencies = ["torch"]
# ///
"""Trains on a folder that never leaves its machine."""

import torch
from torch.utils.data import DataLoader

import hypha_bridge
import shapes

folder = hypha_bridge.private_path()
loader = DataLoader(shapes.Shapes(*torch.load(folder / "train.pt"), augment=True), 32, shuffle=True)
test = DataLoader(shapes.Shapes(*torch.load(folder / "test.pt")), 100)
model = shapes.network()
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

job = hypha_bridge.join(model, evaluate=shapes.score, test=test)
for batch in job.batches(loader):
    loss = shapes.score(model, batch)["loss"]
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    job.step(loss=loss)
