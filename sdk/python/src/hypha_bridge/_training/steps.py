"""Tells which batches have reached the weights, by watching the script's optimizers.

Asking for a batch does not show that the last one has been learnt: a loop may
read ahead, or add up gradients over several.
"""

import enum
import logging
import threading
import weakref
from collections import deque
from collections.abc import Callable

import torch
from torch import nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook

from .._errors import HyphaError

_MAX_AHEAD = 16  # no loader reads further, so a loop that does is collecting its batches
# While no weight changes, these are past any warm-up, any run of skipped batches, and any accumulation.
_IDLE_STEPS, _IDLE_BATCHES, _UNSTEPPED_BATCHES = 32, 64, 1024
_WARM_UP = 0.05

_COLLECTS = "train on each batch before asking for more, and do not make a list of job.batches()"

_log = logging.getLogger("hypha_bridge")


class _Target(enum.Enum):
    """What an optimizer steps."""

    MODEL = enum.auto()
    COPY = enum.auto()  # other tensors, of the same shapes
    OTHER = enum.auto()


class Steps:
    """Call `handed` as each batch goes to the script, and `asked` when it wants another."""

    def __init__(self, module: nn.Module) -> None:
        self._parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self._module, self._warned = module, False  # of tensors outside it
        self._copy_steps = 0  # since the model's own last step
        self._first_gradients = self._gradients()  # of a trial pass before the loop, if there was one
        self._targets: weakref.WeakKeyDictionary[Optimizer, _Target] = weakref.WeakKeyDictionary()
        self._reader = threading.current_thread()
        self._open: deque[int] = deque()  # the rows of each batch that no step has included
        self._ahead: int | None = None  # batches that the loop reads before it needs them; known once it trains
        self._batches = self._steps = self._foreign_steps = 0
        self._window = 1  # batches in a step
        self._last: Optimizer | None = None
        self._by_hand = False  # the weights change without an optimizer
        self._after_step: Callable[[], None] | None = None
        self._hook = register_optimizer_step_post_hook(self._stepped)

    def close(self) -> None:
        self._hook.remove()

    def handed(self, rows: int) -> None:
        self._open.append(rows)
        self._batches += 1
        self._reader = threading.current_thread()

    def asked(self) -> None:
        if self._ahead is None and self._batches and self._gradients() != self._first_gradients:
            self._ahead = self._batches - 1

    def ended(self, after_step: Callable[[], None]) -> None:
        """Note that the loop gets no more batches, and call that after each further step."""
        self._after_step = after_step

    def forget(self) -> None:
        self._open = deque([0] * len(self._open))

    @property
    def due(self) -> int:
        """The steps that the batches in hand should take."""
        return -(-len(self._open) // self._window)

    def held(self, moved: bool) -> int:
        self._by_hand = self._by_hand or (moved and not self._steps)
        if self._by_hand and not self._steps:
            self._include(len(self._open))
        elif self._steps and len(self._open) > (self._ahead or 0) and not self._has_gradient():
            self._include(len(self._open) - (self._ahead or 0))  # the script has skipped them on purpose
        return sum(self._open)

    def doubt(self, progress: float, last: bool) -> str:
        if self._steps:
            if self._steps >= _IDLE_STEPS and progress >= _WARM_UP:
                return (
                    f"{self._steps} optimizer steps have changed no weight; check that the learning rate is above 0, "
                    "and that backward() is called on a loss of this model"
                )
        elif self._foreign_steps >= (1 if last else _IDLE_STEPS):
            return (
                "the optimizer steps other tensors than those of the model that was given to join; "
                "call join after copying or replacing the model, and make the optimizer from its parameters"
            )
        elif self._batches >= _IDLE_BATCHES and self._ahead is None and not self._foreign_steps:
            return f"the script has taken {self._batches} batches, and trained on none; {_COLLECTS}"
        elif self._batches >= _UNSTEPPED_BATCHES:
            return f"{self._batches} batches have changed no weight; call optimizer.step() in the loop"
        return ""

    def _stepped(self, optimizer: Optimizer, *_: object) -> None:
        if optimizer not in self._targets:
            self._targets[optimizer] = self._target_of(optimizer)
        if (target := self._targets[optimizer]) is not _Target.MODEL:
            self._foreign_steps += 1
            self._copy_steps += target is _Target.COPY
            # Without any step of the model's own, the copies may be its master weights, and `doubt` decides.
            if self._steps and self._copy_steps >= _IDLE_STEPS:
                raise HyphaError(
                    "the script has gone on to train a copy of the model that was given to join, which the job "
                    "cannot see; keep to that model, and change it in place, as load_state_dict does"
                )
            return
        if threading.current_thread() is not self._reader:
            raise HyphaError(
                "job.batches() is read in one thread, and the optimizer is stepped in another, so the job could "
                "change the weights in the middle of a step; give your DataLoader to job.batches(), which reads ahead"
            )
        self._steps, self._copy_steps = self._steps + 1, 0
        if self._ahead is None and self._batches:
            self._ahead = self._batches - 1
        if self._after_step is None:
            self._window = max(len(self._open) - (self._ahead or 0), 0) or self._window
            self._include(len(self._open) - (self._ahead or 0))
            self._last = optimizer
        elif self._last is None and (self._ahead or 0) > _MAX_AHEAD:
            raise HyphaError(f"the script took all its {self._batches} batches before its first step; {_COLLECTS}")
        elif self._last in (None, optimizer):  # of several, it ends each batch
            self._after_step()

    def _include(self, batches: int) -> None:
        for _ in range(min(batches, len(self._open))):
            self._open.popleft()

    def _target_of(self, optimizer: Optimizer) -> _Target:
        stepped = [p for group in optimizer.param_groups for p in group["params"]]
        trained, inside = set(map(id, self._parameters)), set(map(id, self._module.parameters()))
        # The script may have replaced a layer since its loop began.
        added = [p for p in stepped if p.requires_grad and id(p) in inside and id(p) not in trained]
        self._parameters += added
        self._warn_of([p for p in stepped if p.requires_grad and id(p) not in inside and id(p) not in trained])
        if added or any(id(p) in trained for p in stepped):
            return _Target.MODEL
        shapes = [sorted(p.shape for p in some if p.requires_grad) for some in (stepped, self._module.parameters())]
        return _Target.COPY if shapes[0] == shapes[1] else _Target.OTHER

    def _warn_of(self, outside: list[torch.Tensor]) -> None:
        if outside and not self._warned:
            self._warned = True
            _log.warning(
                "an optimizer steps tensors outside the model that was given to join, the first of shape %s, so each "
                "trainer has its own, and the result lacks them; join one module that holds all, such as a ModuleDict",
                list(outside[0].shape),
            )

    def _gradients(self) -> list[tuple[int, int]]:
        return [(id(p.grad), p.grad._version) for p in self._parameters if p.grad is not None]

    def _has_gradient(self) -> bool:
        gradients = (local(p.grad) for p in self._parameters if p.grad is not None)
        return any(gradient.is_sparse or gradient.any() for gradient in gradients)


def local(tensor: torch.Tensor) -> torch.Tensor:
    """Return this rank's part of a tensor that may be sharded."""
    part: torch.Tensor = getattr(tensor, "_local_tensor", tensor)
    return part
