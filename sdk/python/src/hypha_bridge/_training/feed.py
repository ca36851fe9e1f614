"""Loads the batches that a job names from the script's own DataLoader or Dataset."""

import functools
import hashlib
import secrets
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch.utils import data

from .._errors import HyphaError
from . import accelerated
from .indices import Own, cut
from .model import Batch, Run, share
from .ranks import Ranks
from .rows import shuffle


def as_loader(source: Any, batch_size: int, **options: Any) -> data.DataLoader[Any]:
    if isinstance(source, data.DataLoader):
        return source
    if isinstance(source, data.IterableDataset):
        return data.DataLoader(source, batch_size)
    if not (isinstance(source, Sized) and hasattr(source, "__getitem__")):
        raise HyphaError(f"{_name(source)} is neither a DataLoader nor a Dataset with a length and indexed rows")
    dataset: Any = source
    return data.DataLoader(dataset, batch_size, **options) if len(dataset) else data.DataLoader(dataset)


def scan(loader: data.DataLoader[Any]) -> Iterator[Batch]:
    """Yield a test loader's own batches, each with its number of rows. One rank reads the shares of all."""
    whole = _unshared(accelerated.unprepared(loader))
    batcher: Any = whole.batch_sampler
    counted = _is(batcher, data.BatchSampler) and isinstance(batcher.sampler, Sized)
    size, left = getattr(batcher, "batch_size", None) or 1, len(batcher.sampler) if counted else None
    for item in whole:
        rows = _rows_in(item, size) if left is None else max(min(size, left), 1)
        left = None if left is None else left - rows
        yield Batch(rows, {}, item=accelerated.moved_like(loader, item))


def _unshared(loader: data.DataLoader[Any]) -> data.DataLoader[Any]:
    batcher: Any = loader.batch_sampler
    if not (_is(batcher, data.BatchSampler) and _is(batcher.sampler, data.DistributedSampler)):
        return loader
    every = range(len(batcher.sampler.dataset))
    return accelerated.resampled(loader, data.BatchSampler(every, batcher.batch_size, batcher.drop_last))


def _rows_in(item: Any, default: int) -> int:
    while isinstance(item, Mapping | list | tuple) and item:
        item = next(iter(item.values() if isinstance(item, Mapping) else item))
    return len(item) if isinstance(item, torch.Tensor) and item.ndim else default


class Feed:
    """A twin of the script's loader, whose indices come from the job.

    Its processes load the batches that will probably be next. One that the job
    then gives to another trainer is thrown away.
    """

    def __init__(self, source: Any, batch_size: int, seed: int, ranks: Ranks, group: int = 0) -> None:
        loader = as_loader(source, batch_size, shuffle=True)
        batcher: Any = loader.batch_sampler  # None if the rows are batches already
        self._indices, shuffled = _read_sampler(loader)
        if not (rows := len(self._indices)):
            raise HyphaError("the data that was given to job.batches() has no rows")
        self._ranks, self._group, self._batched = ranks, group, batcher is not None
        self._order = functools.lru_cache(2)(lambda epoch: shuffle(seed, epoch, 0, rows) if shuffled else range(rows))
        self._wanted: list[Run] = []
        self._asked: deque[Run] = deque()
        self._ready: dict[Run, Any] = {}
        self._drained = False

        workers = loader.num_workers
        size, drop_last = (batcher.batch_size, batcher.drop_last) if self._batched else (1, False)
        self._size = size * (ranks.size if loader is source else 1)  # a loader's batch is one rank's
        ahead = 2 * workers * ((loader.prefetch_factor or 0) + 1)
        digest = _digest([self._indices, *_picks(loader.dataset)])
        if not ranks.agree((rows, self._size, digest)):
            raise HyphaError(
                "the ranks' loaders differ in their rows or batch size; give each rank all the rows, "
                "since the job shares a batch among them, and give random_split a seed"
            )
        self.own = Own(rows, self._size * max(group, 1), drop_last, digest=digest, ahead=-(-ahead // max(group, 1)))
        requests = _Requests(self)
        sampling: Any = {"batch_sampler": requests} if self._batched else {"sampler": requests, "batch_size": None}
        self._loader = data.DataLoader(
            loader.dataset,
            collate_fn=loader.collate_fn,
            num_workers=workers,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            prefetch_factor=loader.prefetch_factor,
            persistent_workers=workers > 0,
            generator=torch.Generator().manual_seed(secrets.randbits(63)),  # or all trainers would transform alike
            **sampling,
        )
        # Forked later, its processes would keep old copies of the trainer's weights alive.
        self._batches = iter(self._loader)

    def take(self, batch: Batch) -> Any:
        """Return this rank's share of a batch, as the script's loader would make it."""
        self._wanted = [part for run in batch.runs for part in cut(run, self._size)]
        self._ready = {run: item for run, item in self._ready.items() if run in self._wanted}
        items = [self._load() for _ in range(0, batch.rows, self._size)]
        return items if self._group else items[0]

    def _load(self) -> Any:
        while self._wanted[0] not in self._ready:
            if self._drained and not self._asked:
                self._drained, self._batches = False, iter(self._loader)
            item = next(self._batches)
            self._ready[self._asked.popleft()] = item
        return self._ready.pop(self._wanted.pop(0))

    def requests(self) -> Iterator[Any]:
        while run := next((run for run in self._wanted if run not in self._asked and run not in self._ready), None):
            places = np.concatenate([self._order(epoch)[part.start : part.stop] for epoch, part in run]).tolist()
            mine = share(len(places), self._ranks.rank, self._ranks.size)
            indices = [self._indices[place] for place in places[mine.start : max(mine.stop, mine.start + 1)]]
            self._asked.append(run)
            yield indices if self._batched else indices[0]
        self._drained = True


class _Requests(Iterable[Any]):
    def __init__(self, feed: Feed) -> None:
        self._feed = feed

    def __iter__(self) -> Iterator[Any]:
        return self._feed.requests()


def _read_sampler(loader: data.DataLoader[Any]) -> tuple[Sequence[Any], bool]:
    """Return the indices of an epoch, and whether they are shuffled."""
    batcher: Any = loader.batch_sampler
    sampler: Any = (
        batcher.sampler if _is(batcher, data.BatchSampler) else loader.sampler if batcher is None else batcher
    )
    dataset: Any = loader.dataset
    if isinstance(dataset, data.IterableDataset):
        raise HyphaError(
            f"{_name(dataset)} is an IterableDataset, whose rows a job can neither share out nor count; "
            "give job.batches() a Dataset with __len__ and __getitem__"
        )
    if type(loader).__iter__ is not data.DataLoader.__iter__:
        raise HyphaError(f"{_name(loader)} iterates in a way of its own; give job.batches() a plain DataLoader")
    if _is(sampler, data.SequentialSampler):
        return range(len(sampler)), False
    if _is(sampler, data.SubsetRandomSampler):
        return [int(index) for index in sampler.indices], True
    if _is(sampler, data.DistributedSampler):
        return range(len(dataset)), sampler.shuffle
    if _is(sampler, data.RandomSampler) and not sampler.replacement and len(sampler) == len(sampler.data_source):
        return range(len(sampler)), True
    raise HyphaError(
        f"the loader's {_name(sampler)} cannot be honoured, since a job trains on each row once in an epoch, and "
        "chooses the batches; use shuffle and batch_size instead, with a Subset to choose rows or repeat them"
    )


def _picks(dataset: Any) -> Iterator[Any]:
    """Yield the indices by which a dataset picks its rows from others, as after a random split."""
    if isinstance(dataset, data.Subset):
        yield dataset.indices
        yield from _picks(dataset.dataset)
    elif isinstance(dataset, data.ConcatDataset):
        for part in dataset.datasets:
            yield from _picks(part)
    elif hasattr(getattr(dataset, "_indices", None), "column"):  # of Hugging Face's datasets
        yield dataset._indices.column(0).to_numpy()


def _digest(picks: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for indices in picks:
        hashed.update(str(indices).encode() if isinstance(indices, range) else np.asarray(indices).tobytes())
    return hashed.hexdigest()[:16]


def _is(sampler: object, kind: Any) -> bool:
    # accelerate's own only seeds the shuffle.
    return getattr(type(sampler), "__iter__", None) is kind.__iter__ or (
        isinstance(sampler, kind) and _name(sampler) == "SeedableRandomSampler"
    )


def _name(value: object) -> str:
    return type(value).__name__
