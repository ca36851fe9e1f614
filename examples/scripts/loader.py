# /// script
# dependencies = ["torch"]
# ///
"""A loop over a DataLoader, with random transforms in two processes."""

import torch
from torch.utils.data import DataLoader

import hypha_bridge
import shapes


def main() -> None:
    loader = DataLoader(shapes.Shapes(*shapes.draw(4000, seed=0), augment=True), 32, shuffle=True, num_workers=2)
    test = DataLoader(shapes.Shapes(*shapes.draw(400, seed=1)), 100)
    model = shapes.network()
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.003)

    job = hypha_bridge.join(model, evaluate=shapes.score, test=test)
    for batch in job.batches(loader):
        loss = shapes.score(model, batch)["loss"]
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        job.step(loss=loss)


if __name__ == "__main__":
    main()
