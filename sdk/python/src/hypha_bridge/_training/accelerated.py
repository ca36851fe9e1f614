"""Loaders that accelerate has prepared."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils import data

from .._errors import HyphaError


def is_prepared(loader: object) -> bool:
    return type(loader).__name__ in ("DataLoaderShard", "DataLoaderDispatcher")


def unprepared(loader: Any) -> Any:
    """Return the loader as the script made it, since the job shares a batch among the ranks itself."""
    inner = loader.base_dataloader if is_prepared(loader) else loader
    if type(getattr(inner, "batch_sampler", None)).__name__ != "BatchSamplerShard":
        return inner
    if inner.batch_sampler.split_batches:
        raise HyphaError("a job takes a loader's batch_size for one rank's; turn accelerate's split_batches off")
    return resampled(inner, inner.batch_sampler.batch_sampler)


def resampled(loader: Any, batcher: Any) -> data.DataLoader[Any]:
    keys = ("collate_fn", "num_workers", "pin_memory", "worker_init_fn", "prefetch_factor", "multiprocessing_context")
    return data.DataLoader(loader.dataset, batch_sampler=batcher, **{key: getattr(loader, key) for key in keys})


def moved_like(loader: Any, batch: Any) -> Any:
    """Return a batch on the device to which the loader would have moved it."""
    if not is_prepared(loader) or (device := _device(loader)) is None:
        return batch
    from accelerate.utils import send_to_device

    return send_to_device(batch, device)


def _device(loader: Any) -> Any:
    return loader.device if type(loader).__name__ == "DataLoaderShard" else loader.state.device


def prepared_like(loader: Any, batches: Iterator[Any]) -> Iterator[Any]:
    """Have accelerate move the batches, and see the end coming, so that it steps a last partial accumulation."""
    from accelerate.data_loader import DataLoaderShard

    shard: Iterable[Any] = DataLoaderShard(_Stream(batches), _device(loader), batch_size=None, collate_fn=lambda b: b)
    return iter(shard)


class _Stream(data.IterableDataset[Any]):
    def __init__(self, batches: Iterator[Any]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self._batches
