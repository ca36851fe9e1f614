"""The ranks that torchrun starts on one worker, acting as one trainer.

Rank 0 alone talks to the job. Meanwhile the others follow its calls, until it
deals the next batch. DistributedDataParallel or FSDP2 does the rest.
"""

import os
import sys
from collections.abc import Callable, Mapping
from datetime import timedelta
from types import TracebackType
from typing import Any, NamedTuple, SupportsFloat

import torch
import torch.distributed as dist
from torch import nn

from .._errors import HyphaError

# Rank 0 may wait long for the network. If it dies, torchrun ends the others.
_PATIENCE = timedelta(days=365)

Measured = list[tuple[Mapping[str, SupportsFloat], int]]


class Call(NamedTuple):
    """Something that every rank must do at once."""

    name: str
    argument: Any


def is_sharded(tensor: torch.Tensor) -> bool:
    return type(tensor).__name__ == "DTensor"


def count(module: nn.Module) -> int:
    """Return the number of ranks, once sure that they average their gradients."""
    ranks = dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
    if max(ranks, int(os.environ.get("WORLD_SIZE", "1"))) == 1:
        return 1
    replicated = any(isinstance(inner, nn.parallel.DistributedDataParallel) for inner in module.modules())
    if not replicated and not any(map(is_sharded, module.parameters())):
        raise HyphaError(
            "under torchrun, call torch.distributed.init_process_group(), "
            "and give join the model after DistributedDataParallel or fully_shard"
        )
    return ranks


def record_errors() -> None:
    """Have torchrun end its report with the script's error, and not with advice on how to see it."""
    from torch.distributed.elastic.multiprocessing.errors import get_error_handler

    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        try:
            raise error
        except kind:
            error.__traceback__ = trace  # without this frame
            get_error_handler().record_exception(error)  # type: ignore[attr-defined,unused-ignore]

    if os.environ.get("TORCHELASTIC_ERROR_FILE"):
        sys.excepthook = hook


class Ranks:
    """Every rank makes the same calls, in the same order. A lone one makes none."""

    def __init__(self, size: int) -> None:
        self.size, self.rank = size, dist.get_rank() if size > 1 else 0
        self.leads = self.rank == 0
        self.calls: dict[str, Callable[[Any], Any]] = {}
        self._group: Any = dist.new_group(backend="gloo", timeout=_PATIENCE) if size > 1 else None

    def call(self, name: str, argument: Any) -> Any:
        """On rank 0, have every rank do one of `calls`."""
        self.tell(Call(name, argument))
        return self.calls[name](argument)

    def tell(self, message: Any) -> None:
        """On rank 0, end the others' `follow` with a message."""
        if self._group:
            dist.broadcast_object_list([message], src=0, group=self._group)

    def follow(self) -> Any:
        while True:
            received: list[Any] = [None]
            dist.broadcast_object_list(received, src=0, group=self._group)
            if not isinstance(message := received[0], Call):
                return message
            self.calls[message.name](message.argument)

    def agree(self, value: object) -> bool:
        """Tell whether every rank has the same value."""
        values = [value] * self.size
        if self._group:
            dist.all_gather_object(values, value, group=self._group)
        return all(other == value for other in values)

    def gather(self, measured: Measured, finish: bool) -> tuple[Measured, bool]:
        """On rank 0, return what every rank has measured, and whether any wants to finish."""
        if not self._group:
            return measured, finish
        own = [({name: float(value) for name, value in metrics.items()}, rows) for metrics, rows in measured]
        gathered: list[Any] = [None] * self.size if self.leads else []
        dist.gather_object((own, finish), gathered or None, dst=0, group=self._group)
        return [entry for entries, _ in gathered for entry in entries], any(wish for _, wish in gathered)
