"""Runs a LightningModule's validation for the job, unseen by Lightning's own loops and callbacks."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from . import feed
from .measures import Means
from .pytorch import detached


def validate(trainer: Any, scored: Callable[[], None]) -> tuple[dict[str, float], int]:
    """Return what the module logs, without "val_" before the names, and the number of rows."""
    module, loaders = trainer.lightning_module, _loaders(trainer)
    means, rows, total, suffix = Means(), 1, 0, ""
    objects: dict[str, Any] = {}  # of torchmetrics, which add up by themselves

    def log(name: str, value: Any, *_: Any, batch_size: int | None = None, **__: Any) -> None:
        name = name.removeprefix("val_").removeprefix("val/") + suffix
        if hasattr(value, "compute"):
            objects[name] = value
        else:
            means.add(detached({name: value}), batch_size or rows)

    vars(module)["log"] = log  # log_dict calls it too
    try:
        module.on_validation_epoch_start()
        for number, loader in enumerate(loaders):
            suffix = f"/dataloader_idx_{number}" * (len(loaders) > 1)
            for index, batch in enumerate(feed.scan(loader)):
                if index >= trainer.num_val_batches[number]:
                    break
                rows, total = batch.rows, total + batch.rows
                _step(trainer, batch.item, index, number)
                scored()
        rows, suffix = 1, ""
        module.on_validation_epoch_end()
    finally:
        del vars(module)["log"]
    scores = means.values() | {name: float(metric.compute()) for name, metric in objects.items()}
    for metric in objects.values():
        metric.reset()
    return scores, total


def _loaders(trainer: Any) -> list[Any]:
    if trainer.val_dataloaders is None:
        trainer.validating = True
        trainer.fit_loop.epoch_loop.val_loop.setup_data()
        trainer.training = True
    loaders = trainer.val_dataloaders or []
    return list(
        loaders.values()
        if isinstance(loaders, Mapping)
        else loaders
        if isinstance(loaders, list | tuple)
        else [loaders]
    )


def _step(trainer: Any, batch: Any, index: int, number: int) -> None:
    module, precision = trainer.lightning_module, trainer.precision_plugin
    batch = module._on_before_batch_transfer(precision.convert_input(batch), dataloader_idx=number)
    batch = trainer.strategy.batch_to_device(batch, dataloader_idx=number)
    with precision.val_step_context():
        module.validation_step(*(batch, index, number)[: len(inspect.signature(module.validation_step).parameters)])
