# /// script
# dependencies = ["lightning", "torch"]
# ///
"""Trains a LightningModule, with a one-cycle schedule."""

import lightning
import torch
from torch.utils.data import DataLoader

import shapes
from hypha_bridge.lightning import HyphaStrategy


class Classifier(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = shapes.network()

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return shapes.score(self.network, batch)["loss"]

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log_dict({f"val_{name}": value for name, value in shapes.score(self.network, batch).items()})

    def configure_optimizers(self) -> dict[str, object]:
        optimizer = torch.optim.AdamW(self.parameters())
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, self.trainer.estimated_stepping_batches)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}


if __name__ == "__main__":
    loader = DataLoader(shapes.Shapes(*shapes.draw(4000, seed=0)), 16, shuffle=True)
    test = DataLoader(shapes.Shapes(*shapes.draw(400, seed=1)), 100)
    trainer = lightning.Trainer(max_epochs=3, accumulate_grad_batches=2, strategy=HyphaStrategy())
    trainer.fit(Classifier(), loader, test)
