"""Batches of a script's own data, as places in each epoch's order of it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .._orders import Turn
from .model import Batch, Run


@dataclass(frozen=True)
class Own:
    """What a script has brought in place of a dataset."""

    rows: int
    batch_size: int
    drop_last: bool = False
    epochs: int = 0
    """Unless the job sets its own."""
    limit: int = 0
    """The samples after which the run ends, if that is before its last epoch does."""
    digest: str = ""
    """Of which rows they are, as far as their indices show it."""
    ahead: int = 0
    """How many batches it loads before they are needed."""
    scan: Callable[[], Iterator[Batch]] = lambda: iter(())
    """Yields its test rows."""

    def report(self) -> dict[str, object]:
        names = ("rows", "batch_size", "drop_last", "epochs", "limit", "digest")
        return {name: getattr(self, name) for name in names}

    def take(self, turns: Sequence[Turn], done: int) -> Batch | None:
        """Return the next batch of the first turn, with those that will probably follow it."""
        first = _batches(turns[0], done, self.batch_size)
        if (run := next(first, None)) is None:
            return None  # a newer order will list more
        later = itertools.chain(first, *(_batches(turn, 0, self.batch_size) for turn in turns[1:]))
        return Batch(sum(len(part) for _, part in run), {}, (run, *itertools.islice(later, self.ahead)))


def _batches(turn: Turn, skip: int, size: int) -> Iterator[Run]:
    parts, left = [], turn.samples - skip
    for rows in turn.ranges:
        parts.append((rows.epoch, range(rows.start, rows.end)[skip:][:left]))
        skip, left = max(skip - (rows.end - rows.start), 0), left - len(parts[-1][1])
    return cut(tuple(parts), size)


def cut(whole: Run, size: int) -> Iterator[Run]:
    """Yield runs of that many rows, and then the rest."""
    run: Run = ()
    room = size
    for epoch, rest in whole:
        while part := rest[:room]:
            run, rest, room = (*run, (epoch, part)), rest[room:], room - len(part)
            if not room:
                yield run
                run, room = (), size
    if run:
        yield run
