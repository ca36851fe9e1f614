"""Makes the folders of two sites. They differ in size, and neither has the other's classes."""

from pathlib import Path

import torch

import shapes

for site, (rows, classes) in enumerate([(4000, [0, 1]), (6000, [2, 3])], 1):
    folder = Path(f"scans-{site}")
    folder.mkdir(exist_ok=True)
    for split, count in (("train", rows), ("test", rows // 10)):
        pictures, labels = shapes.draw(count, seed=count)
        own = torch.isin(labels, torch.tensor(classes))
        torch.save((pictures[own], labels[own]), folder / f"{split}.pt")
