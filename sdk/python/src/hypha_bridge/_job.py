"""The training loop that a PyTorch script runs."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, SupportsFloat

from ._bridge import Bridge
from ._errors import HyphaError, require
from ._outside import in_job, job_file, private_path

if TYPE_CHECKING:
    import torch

    from ._training.alone import Alone
    from ._training.loop import Loop

_ONCE = "job.batches() runs through all the epochs, so call it once, and set data.epochs"
_ELSEWHERE = (
    "job.batches() must be read in the process that trains, since the job changes the model between batches; "
    "give your DataLoader to job.batches(), or set num_workers=0"
)


def join(
    model: torch.nn.Module,
    *,
    evaluate: Callable[[Any, Any], Mapping[str, SupportsFloat]] | None = None,
    export: Callable[[Path], object] | None = None,
    test: Any = None,
) -> Job:
    """Make this process a trainer of the job that started it. Outside a job, the script trains alone.

    `evaluate(model, batch)` returns means over one batch of the test split, such
    as {"loss": loss}. It gets the global weights, in eval mode and without gradients.
    For a script with its own data, `test` is that split: a DataLoader or a Dataset.

    `export(folder)` adds files of your own to the final model. One trainer calls
    it, while its model holds the final weights.
    """
    require("torch", "torch")
    return Job(model, evaluate, export, test)


class Terms(NamedTuple):
    """What a framework's own trainer decides, in place of the job file and `join`."""

    epochs: int = 0
    limit: int = 0
    """The samples after which the run ends, if that is within its last epoch."""
    group: int = 0
    """If not 0, the loader's batches come in lists of so many."""
    score: Callable[[], tuple[Mapping[str, float], int]] | None = None
    """Returns scores, and the number of rows behind them. Every rank calls it."""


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

    def __init__(self, module: torch.nn.Module, evaluate: Any, export: Any, test: Any = None) -> None:
        from ._training import ranks  # this imports torch, which the rest of the package does without

        if test is not None and evaluate is None:
            raise HyphaError("join has test rows, and nothing to score them with; give it evaluate too")
        self.progress = 0.0
        self._module, self._evaluate, self._export, self._test = module, evaluate, export, test
        self._loop: Loop | Alone | None = None
        self._process, self._begun = os.getpid(), False
        if in_job():
            self.bridge = Bridge()
            self.settings = self.bridge.task.executor
            self._ranks = ranks.count(module)
            self._training = self.bridge._training()
            ranks.record_errors()
        else:
            self.settings = job_file().executor

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            return Bridge() if name == "bridge" else object.__getattribute__(self, name)  # which says why not

    def __reduce__(self) -> NoReturn:
        raise HyphaError(_ELSEWHERE)

    @property
    def private_path(self) -> Path:
        """This worker's own folder of the name in the job's data.private."""
        return private_path()

    def batches(self, data: Any = None) -> Iterator[Any]:
        """Yield this trainer's batches of every epoch, until the job ends.

        `data` is the script's own DataLoader, or a Dataset with indexed rows.
        Without it, batches are of the job's dataset, and on the model's device.

        Between batches the model's tensors are changed in place, so an optimizer
        keeps its state. A batch counts once an optimizer step has included it.
        """
        from ._training import accelerated

        if accelerated.is_prepared(data) and in_job():
            return accelerated.prepared_like(data, self._batches(accelerated.unprepared(data), Terms()))
        return self._batches(data, Terms())

    def step(self, /, **metrics: SupportsFloat) -> None:
        """Report means over the batch in hand, as numbers or tensors. It waits for neither network nor device."""
        self._running("step").step(metrics)

    def finish(self) -> None:
        """End the whole job's training now, as a success. The loop then gets no more batches."""
        self._running("finish").finish()

    def _scored(self) -> None:
        if self._loop:
            self._loop.scored()

    def _running(self, method: str) -> Loop | Alone:
        if self._loop is None:
            raise HyphaError(f"call job.{method}() inside the loop over job.batches(), in the process that reads it")
        return self._loop

    def _batches(self, data: Any, terms: Terms) -> Iterator[Any]:
        if os.getpid() != self._process:
            raise HyphaError(_ELSEWHERE)
        if self._begun and in_job():
            raise HyphaError(_ONCE)
        if self._begun:
            warnings.warn(f"in a job, {_ONCE}", stacklevel=3)
        self._begun = True
        return self._iterate(data, terms)

    def _iterate(self, data: Any, terms: Terms) -> Iterator[Any]:
        from ._training.alone import Alone

        if os.getpid() != self._process:
            raise HyphaError(_ELSEWHERE)
        # Not sooner, since layers may be frozen, or moved to a device, between join and the loop.
        if in_job():
            self._loop = self._start(data, terms)
        else:
            self._loop = Alone(self._module, self._evaluate, self._export, data, self._test)
        for batch in self._loop:
            self.progress = self._loop.progress
            yield batch
            if os.getpid() != self._process:
                raise HyphaError(_ELSEWHERE)

    def _start(self, data: Any, terms: Terms) -> Loop:
        from ._training import feed, pytorch
        from ._training.loop import Loop
        from ._training.ranks import Ranks
        from ._training.spread import Spread

        training, ranks = self._training, Ranks(self._ranks)
        _check_data(training.own, data is not None, self._test is not None, self._evaluate is not None)
        parts = pytorch.unwrap(self._module), training.data, self._evaluate, self._export, terms.score
        model = Spread(ranks, *parts) if ranks.size > 1 else pytorch.TorchModel(*parts)
        if data is None:
            return Loop(self.bridge.task, model, ranks, None, None)
        source = feed.Feed(data, training.batch_size, training.seed, ranks, terms.group)
        own = dataclasses.replace(source.own, epochs=terms.epochs, limit=terms.limit)
        if self._test is not None:
            test = feed.as_loader(self._test, own.batch_size)
            own = dataclasses.replace(own, scan=lambda: feed.scan(test))
        return Loop(self.bridge.task, model, ranks, source, own)


def _check_data(needed: bool, given: bool, test: bool, scores: bool) -> None:
    if needed and not given:
        raise HyphaError("the job has no data.dataset; set one, or give your DataLoader to job.batches()")
    if not needed and (given or test):
        raise HyphaError("the script brings its own data, and the job has a dataset too; remove data.dataset")
    if given and scores and not test:
        raise HyphaError("join has evaluate, and no rows to score; give it test, a DataLoader or a Dataset")
