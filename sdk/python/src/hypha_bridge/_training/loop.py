"""Stands between a script's loop and its trainer, on each rank."""

import atexit
import dataclasses
import logging
import os
import random
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from blake3 import blake3
from torch.nn.modules.batchnorm import _BatchNorm

from .._errors import HyphaError
from .._task import Task
from .feed import Feed
from .indices import Own
from .model import Batch, share
from .pytorch import TorchModel, detached
from .ranks import Measured, Ranks
from .spread import Spread
from .steps import Steps
from .trainer import Trainer

_log = logging.getLogger("hypha_bridge")


class _Hand(NamedTuple):
    """What rank 0 has got from the trainer."""

    batch: Batch | None
    progress: float
    place: str  # sets this trainer apart from the others
    due: int  # without a batch: the optimizer steps that the job still waits for


class Loop:
    def __init__(self, task: Task, model: TorchModel, ranks: Ranks, feed: Feed | None, own: Own | None) -> None:
        self.progress = 0.0
        self._model, self._ranks, self._feed = model, ranks, feed
        self._spread = model if isinstance(model, Spread) else None
        self._sharded = bool(self._spread and self._spread.sharded)
        self._steps = Steps(model.module)
        self._trainer = Trainer(task, model, self._steps, own) if ranks.leads else None
        self._batches = self._trainer.batches() if self._trainer else iter(())
        self._measured: Measured = []
        self._rows = 0  # of the last batch, on this rank
        self._handed = self._due = 0
        self._busy = self._ended = self._over = self._flushed = self._warned = False

    def __iter__(self) -> Iterator[Any]:
        while batch := self._advance():
            yield self._feed.take(batch) if self._feed else self._model.tensors_of(self._share_of(batch))

    def step(self, metrics: Mapping[str, Any]) -> None:
        self._measured.append((detached(metrics), self._rows))

    def scored(self) -> None:
        """Show that a long evaluation is moving. The script may have one of its own after the job's end."""
        if self._trainer and not self._trainer.over:
            self._trainer.scored(1)

    def finish(self) -> None:
        if self._busy:  # in the script's evaluate
            if self._trainer:
                self._trainer.finish()
        elif self._ended:
            self._complete()
        else:
            self._advance(finish=True)

    def _advance(self, finish: bool = False) -> Batch | None:
        if self._ended:
            return None
        self._steps.asked()
        self._model.frozen.check_thawed()
        hand = self._deal(finish)
        self.progress = hand.progress
        if hand.batch is None:
            self._end(hand.due)
            return None
        if not self._handed:
            _reseed(f"{hand.place}/{self._ranks.rank}")
        if self._trainer and self._handed.bit_count() <= 1:  # ever more seldom, and again at the export
            self._model.frozen.check_unchanged()
        self._handed += 1
        self._steps.handed(hand.batch.rows)
        before, self._rows = self._rows, len(share(hand.batch.rows, self._ranks.rank, self._ranks.size))
        if self._rows <= 1 < before:
            self._warn_of_lone_row()
        return hand.batch

    def _warn_of_lone_row(self) -> None:
        """Batches run on across epochs, so a job may have such a batch where the script alone has none."""
        layers = self._model.module.modules()
        if not self._warned and any(isinstance(it, _BatchNorm) and it.training for it in layers):
            self._warned = True
            _log.warning("this batch has a single row, on which BatchNorm may fail; if so, set data.drop_last = true")

    def _deal(self, finish: bool, together: bool = True) -> _Hand:
        """Run the trainer until it has a batch, or has none left."""
        measured, self._measured, self._busy = self._measured, [], True
        if together:
            measured, finish = self._ranks.gather(measured, finish)
            if self._spread:
                self._spread.reshard()
        if trainer := self._trainer:
            for metrics, rows in measured:
                trainer.record(metrics, rows)
            if finish:
                trainer.finish()
            batch = next(self._batches, None)
            hand = _Hand(batch, trainer.progress, trainer.place, 0 if batch or trainer.over else self._steps.due)
            if together and self._spread:
                self._spread.publish()
                self._ranks.tell(hand)
        else:
            hand = self._ranks.follow()
        self._busy = False
        return hand

    def _share_of(self, batch: Batch) -> Batch:
        if self._ranks.size == 1:
            return batch
        mine = share(batch.rows, self._ranks.rank, self._ranks.size)
        rows = max(len(mine), 1)  # a rank that skipped its backward pass would hang the others
        tensors = {name: values[mine.start : mine.start + rows] for name, values in batch.tensors.items()}
        return dataclasses.replace(batch, rows=rows, tensors=tensors)

    def _end(self, due: int) -> None:
        """End the script's loop. If it holds batches, the job ends at their step, or else with the script."""
        self._ended, self._due, self._over = True, due, not (due and (self._trainer or self._sharded))
        if self._over:
            self._steps.close()
            return
        self._steps.ended(self._after_step)
        self._set_aside()
        # Later than that, Python 3.12 starts no threads, and a trainer needs them for its downloads.
        getattr(threading, "_register_atexit", atexit.register)(self._at_exit)

    def _after_step(self) -> None:
        self._due, self._flushed = self._due - 1, True
        if self._due > 0:
            self._set_aside()
        else:
            self._complete()

    def _set_aside(self) -> None:
        """Keep the weights from whatever the script's last lines do to the model."""
        if self._trainer and not self._sharded:
            self._trainer.set_aside()

    def _complete(self, restore: bool = False) -> None:
        if self._over:
            return
        self._over = True
        if self._sharded and not torch.distributed.is_initialized():
            raise HyphaError(
                "the last batches were never stepped, and the process group is gone; "
                "call job.finish() after the loop, before destroy_process_group()"
            )
        if restore and self._trainer and not self._sharded:
            self._trainer.take_back()
        self._steps.ended(lambda: None)  # a hook cannot be removed while hooks run
        self._deal(finish=False, together=self._sharded)

    def _at_exit(self) -> None:
        if self._over or hasattr(sys, "last_value"):  # which an uncaught error sets
            return
        if not self._flushed:
            _log.warning("the script ends without an optimizer step for its last batches, so they count as skipped")
        try:
            self._complete(restore=True)
        except Exception:
            traceback.print_exc()
            os._exit(1)  # by now, an error would not change the status


def _reseed(place: str) -> None:
    """Part this trainer's dropout and noise from those of the others, whose scripts may have set the same seed."""
    seed = int.from_bytes(blake3(f"{torch.initial_seed()}/{place}".encode()).digest(4), "little")
    torch.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)
