"""Runs a LightningModule's validation for the job, unseen by Lightning's own loops and callbacks."""

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from . import feed
from .measures import Means
from .pytorch import detached

_REDUCTIONS: dict[str, Callable[[list[float]], float]] = {"sum": sum, "max": max, "min": min}


def validate(trainer: Any, scored: Callable[[], None]) -> tuple[dict[str, float], int]:
    """Return what the module logs, without "val_" before the names, and the number of rows."""
    module, log, total = trainer.lightning_module, _Log(), 0
    with _validating(trainer, log):
        loaders = _loaders(trainer)
        module.on_validation_start()
        module.on_validation_epoch_start()
        for number, loader in enumerate(loaders):
            log.suffix = f"/dataloader_idx_{number}" * (len(loaders) > 1)
            for index, batch in enumerate(feed.scan(loader)):
                if index >= trainer.num_val_batches[number]:
                    break
                log.rows, total = batch.rows, total + batch.rows
                _step(trainer, batch.item, index, number)
                scored()
        log.rows, log.suffix = 1, ""
        _show(trainer, log.values())
        module.on_validation_epoch_end()
        _show(trainer, scores := log.values())
        module.on_validation_end()
    for metric in log.objects.values():
        metric.reset()
    return {name.removeprefix("val_").removeprefix("val/"): value for name, value in scores.items()}, total


class _Log:
    """Stands in for the module's `log`, which `log_dict` calls too."""

    def __init__(self) -> None:
        self.rows, self.suffix = 1, ""  # of the batch in hand, and of its loader
        self.objects: dict[str, Any] = {}  # of torchmetrics, which add up by themselves
        self._means = Means()
        self._lists: defaultdict[tuple[str, str], list[float]] = defaultdict(list)  # by name and reduction

    def __call__(self, name: str, value: Any, *_: Any, **options: Any) -> None:
        name += self.suffix * options.get("add_dataloader_idx", True)
        how = options.get("reduce_fx", "mean")
        if hasattr(value, "compute"):
            self.objects[name] = value
        elif (how := str(getattr(how, "__name__", how)).lower()) in _REDUCTIONS:
            self._lists[name, how].append(float(detached({name: value})[name]))
        else:
            self._means.add(detached({name: value}), options.get("batch_size") or self.rows)

    def values(self) -> dict[str, float]:
        reduced = {name: _REDUCTIONS[how](values) for (name, how), values in self._lists.items()}
        return self._means.values() | reduced | {name: float(it.compute()) for name, it in self.objects.items()}


@contextlib.contextmanager
def _validating(trainer: Any, log: _Log) -> Iterator[None]:
    """A module asks its trainer for the stage, so as to augment only the batches that it trains on, say."""
    stage, seen = trainer.state.stage, dict(trainer.callback_metrics)
    trainer.validating, vars(trainer.lightning_module)["log"] = True, log
    try:
        yield
    finally:
        del vars(trainer.lightning_module)["log"]
        trainer.state.stage = stage
        metrics = trainer.callback_metrics
        metrics.clear()
        metrics.update(seen)


def _show(trainer: Any, scores: Mapping[str, float]) -> None:
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in scores.items()})


def _loaders(trainer: Any) -> list[Any]:
    if trainer.val_dataloaders is None:
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
    loaders = trainer.val_dataloaders or []
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def _step(trainer: Any, batch: Any, index: int, number: int) -> None:
    module, precision = trainer.lightning_module, trainer.precision_plugin
    batch = module._on_before_batch_transfer(precision.convert_input(batch), dataloader_idx=number)
    batch = trainer.strategy.batch_to_device(batch, dataloader_idx=number)
    _call(module.on_validation_batch_start, batch, index, number)
    with precision.val_step_context():
        output = _call(module.validation_step, batch, index, number)
    _call(module.on_validation_batch_end, output, batch, index, number)


def _call(hook: Callable[..., Any], *arguments: Any) -> Any:
    """A module may leave out a hook's last parameters."""
    parameters = inspect.signature(hook).parameters.values()
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return hook(*arguments)
    return hook(*arguments[: sum(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters)])
