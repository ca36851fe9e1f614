# /// script
# dependencies = ["torch"]
# ///
"""Trains on a folder that never leaves its machine."""

from pathlib import Path

import torch
from torch.utils.data import DataLoader

import shapes

folder = Path("scans-1")
loader = DataLoader(shapes.Shapes(*torch.load(folder / "train.pt"), augment=True), 32, shuffle=True)
test = DataLoader(shapes.Shapes(*torch.load(folder / "test.pt")), 100)
model = shapes.network()
optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

for batch in loader:
    loss = shapes.score(model, batch)["loss"]
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
print(shapes.score(model, next(iter(test))))
