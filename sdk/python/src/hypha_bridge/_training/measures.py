"""What a trainer measures of its own work."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, SupportsFloat

_MAX_PENDING = 128


class Weighted(NamedTuple):
    """A mean over something other than a batch's rows, such as its tokens."""

    mean: float
    weight: int

    def __float__(self) -> float:
        return self.mean


class Means:
    """Metrics, each averaged over the rows that had it."""

    def __init__(self) -> None:
        self._lost = 0
        # Reading a number from a device waits for the device, so that is put off.
        self._pending: list[tuple[Mapping[str, SupportsFloat], int]] = []
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._rows: defaultdict[str, int] = defaultdict(int)

    def add(self, metrics: Mapping[str, SupportsFloat], rows: int) -> None:
        if rows:
            self._pending.append((metrics, rows))
        if len(self._pending) == _MAX_PENDING:
            self._settle()

    def values(self) -> dict[str, float]:
        self._settle()
        return {name: total / self._rows[name] for name, total in self._sums.items() if self._rows[name]}

    def lost(self) -> int:
        """How many of the last losses in a row have not been finite."""
        self._settle()
        return self._lost

    def _settle(self) -> None:
        for metrics, rows in self._pending:
            for name, mean in metrics.items():
                weight = mean.weight if isinstance(mean, Weighted) else rows
                self._sums[name] += (value := float(mean)) * weight
                self._rows[name] += weight
                if name == "loss" and weight:
                    self._lost = 0 if math.isfinite(value) else self._lost + 1
        self._pending.clear()


class Pace:
    """How fast a trainer gets through its batches."""

    def __init__(self) -> None:
        self.busy = 0.0
        self._samples = self._seconds = 0.0

    def count(self, rows: int, seconds: float) -> None:
        # The past fades over about half a second, or five batches if they take longer.
        keep = max(0.8, 1 - 2 * seconds)
        self.busy += seconds
        self._samples = keep * self._samples + rows
        self._seconds = keep * self._seconds + seconds

    @property
    def rate(self) -> float:
        return self._samples / self._seconds if self._seconds else 0.0
