"""Batches from the ranges of rows that the scheduler assigns."""

import mmap
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from .. import _tensorfile
from .._errors import HyphaError
from .._orders import Blob, Data, Range, Training
from .._tensorfile import FormatError, Info
from .codecs import Bytes
from .fetcher import Fetcher
from .model import Batch

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def _mix(z: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Take one step of SplitMix64."""
    z = z + _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def shuffle(seed: int, epoch: int, number: int, rows: int) -> NDArray[np.intp]:
    """Return the order of a slice's rows in an epoch."""
    state = _mix(_mix(_mix(np.array([seed], np.uint64)) + np.uint64(epoch)) + np.uint64(number))
    return np.argsort(_mix(state + np.arange(rows, dtype=np.uint64) * _GAMMA))


class Slice:
    """A file of rows, mapped into memory."""

    def __init__(self, digest: str, file: IO[bytes], data: Data) -> None:
        self.digest, self.rows = digest, 0
        self._tensors: dict[str, Bytes] = {}
        _, parts = _tensorfile.parse(file)
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        for column in data.tensors:
            part = parts.get(column.name)
            if part is None or not part.info.shape:
                raise FormatError(f'it has no rows of the tensor "{column.name}"')
            if not self._tensors:
                self.rows = part.info.shape[0]
            want = Info(column.name, column.dtype, (self.rows, *column.shape))
            if part.info != want:
                raise FormatError(f'tensor "{column.name}" is {part.info}, not {want}')
            flat = np.frombuffer(memory, np.uint8, want.size, part.offset)
            self._tensors[column.name] = flat.reshape(self.rows, want.size // max(self.rows, 1))

    def copy(self, rows: NDArray[np.intp]) -> Batch:
        return Batch(len(rows), {name: values.take(rows, axis=0) for name, values in self._tensors.items()})


class Gone(Exception):
    """A slice was dropped in the middle of a scan, because the order changed."""


class Batcher:
    """Copies rows from fetched slices. It maps one slice at a time."""

    def __init__(self, fetcher: Fetcher, training: Training) -> None:
        self._fetcher, self._training = fetcher, training
        self._slice: Slice | None = None
        self._order: NDArray[np.intp] = np.empty(0, np.intp)
        self._order_of: tuple[int, int] | None = None

    def take(self, ranges: Iterable[Range], skip: int, count: int) -> Batch | None:
        """Return `count` rows of the ranges after the first `skip`, or None if they are not all here yet."""
        runs = []
        for rows in ranges:
            if skip >= rows.end - rows.start:
                skip -= rows.end - rows.start
                continue
            source = self._open(rows.blob)
            if source is None:
                return None
            if rows.start < 0 or rows.end > source.rows:
                raise HyphaError(f"slice {rows.slice} has {source.rows} rows, but the job expects {rows.end} or more")
            if self._order_of != (rows.epoch, rows.slice):
                self._order = shuffle(self._training.seed, rows.epoch, rows.slice, source.rows)
                self._order_of = (rows.epoch, rows.slice)
            runs.append(source.copy(self._order[rows.start + skip : rows.end][:count]))
            skip, count = 0, count - runs[-1].rows
            if count == 0:
                return _join(runs)
        return None  # a newer order will list more

    def scan(self, blobs: Iterable[Blob]) -> Iterator[Batch]:
        """Yield every row of the slices, as stored."""
        return batched(map(self._whole, blobs), self._training.batch_size)

    def _whole(self, blob: Blob) -> tuple[Slice, NDArray[np.intp]]:
        if (source := self._open(blob)) is None:
            raise Gone
        return source, np.arange(source.rows)

    def _open(self, blob: Blob) -> Slice | None:
        if self._slice is None or self._slice.digest != blob.digest:
            with self._fetcher.open([blob]) as files:
                if files is None:
                    return None
                try:
                    self._slice = Slice(blob.digest, files[0], self._training.data)
                except FormatError as error:
                    raise FormatError(f"the slice with the digest {blob.digest:.12}: {error}") from None
        return self._slice


def batched(slices: Iterable[tuple[Slice, NDArray[np.intp]]], size: int, drop_last: bool = False) -> Iterator[Batch]:
    """Yield those rows of each slice, in batches that run on from one to the next."""
    runs, room = [], size
    for source, rows in slices:
        while len(rows):
            runs.append(source.copy(rows[:room]))
            rows, room = rows[room:], room - runs[-1].rows
            if room == 0:
                yield _join(runs)
                runs, room = [], size
    if runs and not drop_last:
        yield _join(runs)


def _join(runs: list[Batch]) -> Batch:
    if len(runs) == 1:
        return runs[0]
    tensors = {name: np.concatenate([run.tensors[name] for run in runs]) for name in runs[0].tensors}
    return Batch(sum(run.rows for run in runs), tensors)
