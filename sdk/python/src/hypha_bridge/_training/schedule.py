"""Keeps a framework's learning-rate schedule in step with the whole job."""

import warnings
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau


def catch_up(scheduler: Any, steps: float) -> None:
    """Step a scheduler for the work that other trainers have done."""
    scheduler = getattr(scheduler, "scheduler", scheduler)  # from within accelerate's wrapper
    if not isinstance(scheduler, LRScheduler) or isinstance(scheduler, ReduceLROnPlateau):
        return
    if (behind := int(steps + 1e-6) - scheduler.last_epoch) > 0:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the optimizer has not been stepped yet
            for _ in range(behind):
                scheduler.step()
