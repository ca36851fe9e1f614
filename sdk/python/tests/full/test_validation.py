"""A LightningModule's validation, as a job runs it."""

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

from hypha_bridge._training.validation import validate


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.line = torch.nn.Linear(1, 1)

    def on_after_batch_transfer(self, batch, _):
        return batch + 100 if self.trainer.training else batch

    def training_step(self, batch):
        self.scores = validate(self.trainer, lambda: None)
        self.after = self.trainer.training, dict(self.trainer.callback_metrics)
        return self.line(batch).mean()

    def on_validation_start(self):
        self.outputs = []

    def validation_step(self, batch):
        self.log("val_mean", batch.mean())
        self.log("val_total", batch.sum(), reduce_fx="sum")
        self.log("val_worst", batch.max(), reduce_fx=torch.max)
        return batch

    def on_validation_batch_end(self, output, batch, index):
        self.outputs.append(output)

    def on_validation_epoch_end(self):
        self.log("val_median", torch.cat(self.outputs).median())
        self.log("val_twice", 2 * self.trainer.callback_metrics["val_mean"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


@pytest.mark.filterwarnings("ignore")
def test_scores_are_those_of_lightnings_own_loop_which_sees_nothing_of_them():
    module, loader = Module(), DataLoader(torch.arange(7.0)[:, None], 3)
    trainer = lightning.Trainer(max_steps=1, barebones=True, accelerator="cpu")
    trainer.fit(module, loader, loader)
    assert module.after == (True, {})
    (own,) = lightning.Trainer(logger=False, enable_progress_bar=False).validate(module, loader, verbose=False)
    assert module.scores == (pytest.approx({name.removeprefix("val_"): value for name, value in own.items()}), 7)
    assert own == {"val_mean": 3, "val_total": 21, "val_worst": 6, "val_median": 3, "val_twice": 6}
