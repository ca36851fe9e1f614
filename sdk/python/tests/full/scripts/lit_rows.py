"""A Lightning script that says how many rows reached an optimizer step, and stops when its score stands still."""

import lightning
import torch
from torch.utils.data import DataLoader

from hypha_bridge.lightning import HyphaStrategy


class Line(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.line, self.pending = torch.nn.Linear(1, 1), 0

    def training_step(self, batch):
        self.pending += len(batch)
        return (self.line(batch) - batch).square().mean()

    def on_before_optimizer_step(self, _):
        print(f"stepped {self.pending} rows", flush=True)
        self.pending = 0

    def validation_step(self, _):
        self.log("val_loss", 1.0)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


stopping = lightning.pytorch.callbacks.EarlyStopping("val_loss", patience=2)
quiet = {"enable_progress_bar": False, "logger": False}
trainer = lightning.Trainer(
    max_epochs=50, accumulate_grad_batches=16, callbacks=[stopping], strategy=HyphaStrategy(), **quiet
)
trainer.fit(Line(), DataLoader(torch.rand(403, 1), 8), DataLoader(torch.rand(4, 1), 4))
