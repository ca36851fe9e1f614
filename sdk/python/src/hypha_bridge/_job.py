"""The training loop that a PyTorch script runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, SupportsFloat

from ._bridge import Bridge
from ._errors import HyphaError, require

if TYPE_CHECKING:
    import torch


def join(
    model: torch.nn.Module,
    *,
    evaluate: Callable[[Any, dict[str, torch.Tensor]], Mapping[str, SupportsFloat]] | None = None,
    export: Callable[[Path], object] | None = None,
) -> Job:
    """Make this process a trainer of the job that started it.

    `evaluate(model, batch)` returns means over one batch of the test split, such
    as {"loss": loss}. It gets the global weights, in eval mode and without gradients.

    `export(folder)` adds files of your own to the final model. One trainer calls
    it, while its model holds the final weights.
    """
    require("torch", "torch")
    return Job(model, evaluate, export)


class Job:
    """A trainer's part in a job. `join` makes one."""

    bridge: Bridge
    settings: Mapping[str, Any]
    """The job's [executor] table."""
    progress: float
    """The part of the run, from 0 to 1, that all trainers together have done.

    A learning rate that follows this, and not a count of steps, is also right
    for a trainer that joins late.
    """

    def __init__(self, module: torch.nn.Module, evaluate: Any, export: Any) -> None:
        from ._training import pytorch, ranks  # these import torch, which the rest of the package does without

        self.bridge = Bridge()
        self.settings = self.bridge.task.executor
        self.progress = 0.0
        self._ranks = ranks.count(module)
        data = self.bridge.data()
        # Layers may be frozen, or moved to a device, between join and the loop.
        self._adapt = partial(pytorch.TorchModel, pytorch.unwrap(module), data, evaluate, export)
        self._detached = pytorch.detached
        self._stepped: list[Mapping[str, SupportsFloat]] | None = None  # for the batch in hand
        self._begun = False

    def batches(self) -> Iterator[dict[str, torch.Tensor]]:
        """Yield this trainer's batches of every epoch, on the model's device, until the job ends.

        Between batches the model's tensors are changed in place, so an optimizer
        keeps its state. A batch counts as trained on once the next is asked for.
        """
        if self._begun:
            raise HyphaError("job.batches() runs through all the epochs, so call it once, and set data.epochs")
        self._begun = True
        return self._alone() if self._ranks == 1 else self._with_ranks()

    def step(self, /, **metrics: SupportsFloat) -> None:
        """Report means over the batch in hand, as numbers or tensors. It waits for neither network nor device."""
        if self._stepped is None:
            raise HyphaError("call job.step() inside the loop over job.batches()")
        self._stepped.append(self._detached(metrics))

    def _alone(self) -> Iterator[dict[str, torch.Tensor]]:
        from ._training.trainer import Trainer

        model = self._adapt()
        trainer = Trainer(self.bridge.task, model)
        with closing(trainer.batches()) as batches:
            for batch in batches:
                self.progress, self._stepped = trainer.progress, []
                yield model.tensors_of(batch)
                model.check_frozen()
                for metrics in self._stepped:
                    trainer.record(metrics, batch.rows)
        self._stepped = None

    def _with_ranks(self) -> Iterator[dict[str, torch.Tensor]]:
        from ._training.ranks import Ranks
        from ._training.trainer import Trainer

        model = self._adapt()
        ranks = Ranks(model)
        trainer = Trainer(self.bridge.task, model) if ranks.leads else None
        batches = trainer.batches() if trainer else iter(())
        while share := ranks.deal(next(batches, None), trainer.progress if trainer else 0):
            self.progress, self._stepped = share.progress, []
            yield model.tensors_of(share.batch)
            model.check_frozen()
            measured = ranks.gather([(metrics, share.counted) for metrics in self._stepped])
            if trainer:
                for metrics, rows in measured:
                    trainer.record(metrics, rows)
        self._stepped = None
