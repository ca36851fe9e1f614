"""`transformers.Trainer` as one of a job's trainers. Outside a job it is unchanged."""

import logging
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers

from ._errors import HyphaError
from ._job import Job, Terms
from ._outside import in_job
from ._training.accelerated import unprepared
from ._training.schedule import catch_up

__all__ = ["Trainer"]

_OLDEST = (5, 3)  # before it, an epoch was always as long as the loader

_log = logging.getLogger("hypha_bridge")


class Trainer(transformers.Trainer):  # type: ignore[misc]
    """Its epochs, max_steps and schedule are those of the whole job. Its logging_steps and eval_steps are its own."""

    _part: "_Part | None" = None

    def train(self, *arguments: Any, **options: Any) -> Any:
        if not in_job():
            return super().train(*arguments, **options)
        if tuple(map(int, transformers.__version__.split(".")[:2])) < _OLDEST:
            raise HyphaError(
                f"the Trainer of transformers {transformers.__version__} would end before the job's last epoch; "
                f"require transformers>={_OLDEST[0]}.{_OLDEST[1]}"
            )
        if any(arguments[:1]) or options.get("resume_from_checkpoint"):
            raise HyphaError("a job keeps its own checkpoints; remove resume_from_checkpoint, and use hypha job resume")
        if self._part:
            raise HyphaError("a job is one run of training, so call train() once")
        if self.args.load_best_model_at_end:
            _log.warning("a job ends with its last weights; for the best, run: hypha job export ID --best test_loss")
        self._part = _Part(self)
        self.callback_handler.callbacks.insert(1, self._part)  # after the default flow, and before the user's own
        return super().train(*arguments, **options)

    def set_initial_training_values(self, args: Any, dataloader: Any, *more: Any) -> tuple[Any, ...]:
        values = super().set_initial_training_values(args, dataloader, *more)
        if not (self._part and self.is_in_train):
            return tuple(values)
        _, steps_in_epoch, rows, samples, batch, _, steps = values
        self._part.plan(dataloader, rows, batch, steps_in_epoch, steps)
        # The job says where an epoch ends, and where the last one does.
        return sys.maxsize, sys.maxsize, rows, samples, batch, sys.maxsize - sys.maxsize % self._part.group, steps

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, *more: Any) -> Any:
        if not self._part:
            return super().get_batch_samples(epoch_iterator, num_batches, *more)
        group = self._part.next_step()
        return super().get_batch_samples(iter(group), len(group), *more) if group else ([], None)

    def _load_best_model(self) -> None:
        if not self._part:  # in a job, it would send this trainer's old weights as its update
            super()._load_best_model()

    def training_step(self, *arguments: Any, **options: Any) -> Any:
        loss = super().training_step(*arguments, **options)
        if self._part:
            self._part.losses.append(loss)
        return loss


class _Part(transformers.TrainerCallback):  # type: ignore[misc]
    """A trainer's part in the job. The job's batches are whole optimizer steps, so none is read ahead."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self.group: int = trainer.args.gradient_accumulation_steps
        self.losses: list[torch.Tensor] = []  # of the step in hand; they add up to its mean
        self._job: Job | None = None
        self._waiting: list[Any] = []  # the first batches of the next epoch
        self._epoch, self._over = -1, False

    def plan(self, loader: Any, rows: int, batch: int, steps_in_epoch: int, steps: int) -> None:
        args = self._trainer.args
        self._loader, self._steps = unprepared(loader), steps
        self._epochs = steps / steps_in_epoch if args.max_steps > 0 else args.num_train_epochs
        limit = steps * batch if args.max_steps > 0 else math.ceil(self._epochs * rows) if self._epochs % 1 else 0
        epochs = math.ceil(limit / max(rows - rows % batch * args.dataloader_drop_last, 1)) or int(self._epochs)
        self._terms = Terms(epochs=epochs, limit=limit, group=self.group, score=self._score)
        if self._trainer.eval_dataset is None:
            self._terms = self._terms._replace(score=None)

    def next_step(self) -> list[Any]:
        """Return the batches of one step, or none at the end of an epoch."""
        trainer = self._trainer
        if self._job is None:
            self._job = Job(trainer.model_wrapped, None, self._export)
            self._batches = self._job._batches(self._loader, self._terms)
        group, self._waiting = self._waiting or next(self._batches, []), []
        if not group:
            self._over = trainer.control.should_training_stop = True
            if (trainer.state.epoch or 0) > self._epochs - 1:  # or another trainer has stopped the job early
                trainer.state.epoch = self._epochs
            return []
        before, self._epoch = self._epoch, max(self._epoch, int(self._job.progress * self._epochs + 1e-9))
        if 0 <= before < self._epoch:
            self._waiting, trainer.control.should_epoch_stop, trainer.state.epoch = group, True, float(self._epoch)
            return []
        catch_up(trainer.lr_scheduler, self._job.progress * self._steps)
        return group

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        state.num_train_epochs = math.ceil(self._epochs)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        assert self._job
        self._job.step(loss=sum(self.losses[1:], self.losses[0]))
        self.losses.clear()
        state.epoch = min(self._job.progress + 1 / self._steps, 1) * self._epochs
        control.should_training_stop = control.should_save = False  # nobody could get at a checkpoint here

    def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        control.should_save = False
        control.should_evaluate = control.should_evaluate and not self._over  # the job has scored the last weights

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._job:
            self._job.finish()  # unless it is over, a callback has stopped the training

    def on_prediction_step(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._job:
            self._job._scored()

    def _score(self) -> tuple[dict[str, float], int]:
        """Score as `evaluate` does, but unseen by callbacks that count evaluations."""
        trainer, scores, rows = self._trainer, {}, 0
        for name in trainer.eval_dataset if isinstance(trainer.eval_dataset, dict) else [""]:
            only_loss = True if trainer.compute_metrics is None else None
            loader = trainer.get_eval_dataloader(name or None)  # by name, under which it keeps persistent ones
            output = trainer.evaluation_loop(loader, "Evaluation", only_loss)
            rows += output.num_samples
            for key, value in output.metrics.items():
                if not key.endswith("_time") and isinstance(value, int | float):
                    scores[f"{name}_{key.removeprefix('eval_')}".lstrip("_")] = value
        return scores, rows

    def _export(self, folder: Path) -> None:
        if self._trainer.processing_class is not None:
            self._trainer.processing_class.save_pretrained(folder)
