"""A script's loop outside any job: one epoch of plain PyTorch."""

import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from .. import _tensorfile
from .._errors import HyphaError
from .._orders import Column, Data
from .._outside import job_file
from .._records import decode
from . import feed
from .accelerated import is_prepared
from .measures import Means
from .model import Batch
from .pytorch import Evaluate, TorchModel, detached, unwrap
from .ranks import is_sharded
from .rows import Slice, batched


class Alone:
    """At the end it scores and exports too, so that faults in those show before a job has run."""

    def __init__(
        self, module: nn.Module, evaluate: Evaluate | None, export: Callable[[Path], object] | None, own: Any, test: Any
    ) -> None:
        self.progress = 0.0
        self._settings = (file := job_file()).data
        self._size, self._own, self._test, self._export = self._settings.get("batch_size", 64), own, test, export
        self._dataset = _Dataset(file.folder, self._settings.get("dataset")) if own is None else None
        self._model = TorchModel(unwrap(module), self._dataset.data if self._dataset else Data(), evaluate, None)
        self._means, self._finished = Means(), False

    def __iter__(self) -> Iterator[Any]:
        drop_last = bool(self._settings.get("drop_last"))
        if self._dataset:
            total = self._dataset.batches(self._size)
            items: Any = map(self._model.tensors_of, self._dataset.read("train", self._size, drop_last))
        else:
            own = self._own
            items = own if is_prepared(own) else feed.as_loader(own, self._size, shuffle=True, drop_last=drop_last)
            total = len(items) if isinstance(items.dataset, Sized) else 0
        for number, item in enumerate(items):
            self.progress = number / total if total else 0.0
            yield item
            if self._finished:
                return
        self.finish()

    def step(self, metrics: Mapping[str, Any]) -> None:
        self._means.add(detached(metrics), 1)

    def scored(self) -> None:
        """Nobody waits for news."""

    def finish(self) -> None:
        if self._finished:
            return
        self._finished = True
        test: Iterator[Batch] = iter(())
        if self._dataset:
            test = self._dataset.read("test", self._size)
        elif self._test is not None:
            test = feed.scan(feed.as_loader(self._test, self._size))
        scores = {f"test_{name}": value for name, value in self._model.evaluate(test)[0].items()}
        if self._export and not any(map(is_sharded, self._model.module.parameters())):
            with tempfile.TemporaryDirectory() as folder:
                self._export(Path(folder))
        figures = "".join(f", {name} {value:.4g}" for name, value in (self._means.values() | scores).items())
        print(f"trained alone, outside a job{figures}", file=sys.stderr)


class _Dataset:
    def __init__(self, folder: Path, name: str | None) -> None:
        places = [folder / name, folder / "datasets" / name] if name else []
        found = [place for place in places if (place / "dataset.json").is_file()]
        if not found:
            raise HyphaError(
                "outside a job, job.batches() needs your DataLoader, or a job file whose data.dataset is the path of "
                "a prepared dataset; put that file beside the script, or name it in the variable HYPHA_JOB"
            )
        self._folder = found[0]
        self._manifest = json.loads((self._folder / "dataset.json").read_text("utf-8-sig"))
        self.data = decode(Data, self._manifest)
        if not self.data.tensors:
            with (self._folder / self._manifest["train"][0]["file"]).open("rb") as file:
                infos = [part.info for part in _tensorfile.parse(file)[1].values()]
            self.data = Data(tuple(Column(i.name, i.dtype, i.shape[1:]) for i in infos), self.data.kind)

    def batches(self, size: int) -> int:
        return -(-sum(entry.get("rows", 0) for entry in self._manifest["train"]) // size)

    def read(self, split: str, size: int, drop_last: bool = False) -> Iterator[Batch]:
        return batched(self._slices(split), size, drop_last)

    def _slices(self, split: str) -> Iterator[tuple[Slice, Any]]:
        entries = self._manifest.get(split) or []
        arrange = np.random.permutation if split == "train" else np.arange
        for number in arrange(len(entries)):
            with (self._folder / entries[number]["file"]).open("rb") as file:
                source = Slice("", file, self.data)
            yield source, arrange(source.rows)
