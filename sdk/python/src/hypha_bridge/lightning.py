"""A Lightning strategy that makes `Trainer.fit` one of a job's trainers. Outside a job it is that of one device."""

import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from ._errors import HyphaError
from ._job import Job, Terms
from ._outside import in_job
from ._training.schedule import catch_up
from ._training.validation import validate

# The same code goes by two names, and each takes only its own strategies.
if not TYPE_CHECKING and "pytorch_lightning" in sys.modules and "lightning" not in sys.modules:
    import pytorch_lightning as pl
else:
    import lightning.pytorch as pl

__all__ = ["HyphaStrategy"]


class HyphaStrategy(pl.strategies.SingleDeviceStrategy):  # type: ignore[misc]
    """max_epochs, max_steps and the schedulers are those of the whole job."""

    def __init__(self) -> None:
        super().__init__()
        self.parallel_devices: list[torch.device] = []  # Lightning fills it in
        self._part: _Part | None = None

    @property
    def root_device(self) -> torch.device:
        return self.parallel_devices[0] if self.parallel_devices else torch.device("cpu")

    def process_dataloader(self, dataloader: Any) -> Any:
        trainer = self.lightning_module.trainer
        if not (in_job() and trainer.training):
            return dataloader
        if self._part:
            raise HyphaError("a job trains once, on one DataLoader; join several with ConcatDataset, and reload none")
        self._part = _Part(trainer, dataloader)
        trainer.callbacks.insert(0, self._part)
        return _Epochs(self._part, dataloader)


class _Part(pl.Callback):  # type: ignore[misc]
    """A trainer's part in the job. Lightning's epochs end where the job's do."""

    def __init__(self, trainer: Any, loader: Any) -> None:
        self._trainer, self._loader = trainer, loader
        self.job: Job | None = None
        self._waiting: list[Any] = []  # the first batch of the next epoch
        self._epoch, self._over = -1, False
        self._progress: list[float] = []  # at each batch that has been read ahead

    def on_train_start(self, trainer: Any, module: Any) -> None:
        _refuse_what_is_lost(trainer)
        accumulate, size = trainer.accumulate_grad_batches, getattr(self._loader, "batch_size", None) or 1
        self._length = trainer.num_training_batches
        planned = [trainer.max_epochs * self._length] if (trainer.max_epochs or -1) > 0 else []
        planned += [trainer.max_steps * accumulate] if trainer.max_steps > 0 else []
        if not planned:
            raise HyphaError("a job must know its length; give the Trainer max_epochs or max_steps")
        self._steps, self._epochs = trainer.estimated_stepping_batches, min(planned) / self._length
        validates = trainer.enable_validation
        terms = Terms(score=(lambda: validate(trainer, self._scored)) if validates else None)
        if self._length != math.inf:  # or the job refuses the loader
            whole = self._length == len(self._loader) and not self._epochs % 1
            epochs = math.ceil(min(planned) / len(self._loader))
            terms = terms._replace(epochs=epochs, limit=0 if whole else min(planned) * size)
        self.job = Job(module, None, self._export)
        self._batches = self.job._batches(self._loader, terms)
        self._every, self._checks = trainer.val_check_batch, 0  # in batches of the whole job; None if by the clock
        if self._every == self._length:
            trainer.val_check_batch, self._every = math.inf, None  # at each epoch's end, however few batches are ours

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        if self._epoch < 0:
            # Lightning opened the loader before there was a job, and kept its length as a limit.
            trainer.fit_loop._combined_loader.limits = None
            iter(trainer.fit_loop._data_fetcher)
            if not self._progress:
                raise StopIteration  # the job is over, and callbacks would miss their metrics after an empty epoch

    def epoch(self) -> Iterator[Any]:
        assert self.job
        for count in itertools.count():
            batches, self._waiting = self._waiting or list(itertools.islice(self._batches, 1)), []
            if not batches:
                self._over = True
                return
            before, self._epoch = self._epoch, max(self._epoch, int(self.job.progress * self._epochs + 1e-9))
            if count and (before < self._epoch or count == self._length):
                self._waiting = batches
                return
            self._progress.append(self.job.progress)
            yield batches[0]

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        progress = self._progress.pop(0)
        epoch, counts = int(progress * self._epochs + 1e-9), trainer.fit_loop.epoch_progress.current
        counts.processed = counts.completed = max(counts.completed, epoch)
        if self._every:
            before, self._checks = self._checks, int((progress * self._epochs * self._length + 1) / self._every)
            trainer.val_check_batch = 1 if self._checks > before else sys.maxsize
        for config in trainer.lr_scheduler_configs:
            done = progress * self._steps if config.interval == "step" else epoch
            catch_up(config.scheduler, done / config.frequency)

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, *_: Any) -> None:
        assert self.job
        if isinstance(outputs, dict) and "loss" in outputs:
            self.job.step(loss=outputs["loss"] * trainer.accumulate_grad_batches)
        # Rows that were lost are trained again, and only the job knows when it is over.
        if 0 < trainer.max_steps <= trainer.global_step and (self._progress or not self._over):
            trainer.fit_loop.epoch_loop.max_steps = trainer.global_step + 1

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        if self._over:
            trainer.fit_loop.max_epochs = trainer.current_epoch + 1
        elif 0 < (trainer.max_epochs or -1) <= trainer.current_epoch + 1:
            trainer.fit_loop.max_epochs = trainer.current_epoch + 2

    def on_train_end(self, trainer: Any, module: Any) -> None:
        assert self.job
        self.job.finish()  # unless it is over, a callback has stopped the training

    def _scored(self) -> None:
        assert self.job
        self.job._scored()

    def _export(self, folder: Path) -> None:
        self._trainer.save_checkpoint(folder / "model.ckpt", weights_only=True)


def _refuse_what_is_lost(trainer: Any) -> None:
    if trainer.ckpt_path:
        raise HyphaError("a job keeps its own checkpoints; remove ckpt_path, and use hypha job resume")
    for callback in trainer.callbacks:
        if any(kind.__name__.endswith("WeightAveraging") for kind in type(callback).__mro__):
            raise HyphaError(
                f"{type(callback).__name__} keeps its average outside the model, so the job's result would lack it; "
                "remove it, or keep the average in the model with register_buffer"
            )


class _Epochs:
    """Stands in for the DataLoader.

    Its length tells schedulers how long the run is. Once training starts it has
    none, so Lightning reads ahead, and sees which batch ends an epoch.
    """

    def __init__(self, part: _Part, loader: Any) -> None:
        self._part, self._loader = part, loader

    def __iter__(self) -> Iterator[Any]:
        return self._part.epoch() if self._part.job else iter(())

    def __len__(self) -> int:
        if self._part.job:
            raise TypeError("a trainer's share of an epoch is not known ahead")
        return len(self._loader)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)
