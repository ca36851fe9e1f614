"""A trainer: it obeys the newest order, and reports all that it has done."""

import functools
import logging
import tempfile
import time
from collections.abc import Generator, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import SupportsFloat

from .._bridge import finite
from .._errors import BridgeError, HyphaError
from .._orders import Blob, Evaluation, Order, Turn
from .._task import Task
from .._tensorfile import FormatError
from . import base
from .indices import Own
from .link import Holding, Link
from .measures import Means, Pace
from .model import Batch, Model, Steps
from .replica import Replica
from .rows import Batcher, Gone
from .source import Source

_REPORT_EVERY = 0.125  # a report takes the interpreter from training; the scheduler overlooks 0.2 s of silence
_MAX_MISMATCHES = 3  # of one update, after which reloading evidently does not help
_DOUBT_EVERY = 32  # batches, until a weight has changed
_LATE = 0.5  # of the run

_log = logging.getLogger("hypha_bridge")


@dataclass
class _InHand:
    """The turn that the trainer is working on, or sent last."""

    number: int = -1
    done: int = 0
    sent: bool = False
    means: Means = field(default_factory=Means)


@dataclass(frozen=True)
class _Sent:
    turn: int
    samples: int
    held: int
    stripes: list[Blob]
    metrics: dict[str, float]
    not_finite: list[str]
    lost: int


@dataclass(frozen=True)
class _Evaluated:
    id: int
    version: int
    rows: int
    files: dict[str, Blob]
    metrics: dict[str, float]
    not_finite: list[str]


def _sifted(metrics: Mapping[str, float]) -> tuple[dict[str, float], list[str]]:
    carried = finite(metrics)
    return carried, sorted(metrics.keys() - carried)


class Trainer:
    """Belongs to the thread that trains, so the model changes only between batches."""

    def __init__(self, task: Task, model: Model, steps: Steps | None = None, own: Own | None = None) -> None:
        self.progress = 0.0
        self.place = ""
        """Once there is a batch, text that no other trainer of the job has."""
        self.over = False
        self._model, self._steps, self._own = model, steps, own
        self._site = task.task_id if task.private_path else ""
        self._batches, self._moved, self._first_progress = 0, False, 0.0
        self._spent = self._finishing = False
        self._link = Link(task)
        order = self._link.order()
        self._replica = Replica(model, order.training, task.work_dir)
        self._batcher = Batcher(self._link.fetcher, order.training)
        self._source = Source(self._link, model, self._replica)
        self._scored, self._level = 0, order.level
        self._stint = order.trainer.stint
        self._turn = _InHand()
        self._sent: list[_Sent] = []
        self._evaluated: _Evaluated | None = None
        self._pace = Pace()
        self._failed_turn, self._mismatches = -1, 0
        self._reported, self._unreported = 0.0, False
        self._link.hold(Holding(generation=order.generation))

    def record(self, metrics: Mapping[str, SupportsFloat], rows: int) -> None:
        """Note means over rows of the batch in hand."""
        self._turn.means.add(metrics, rows)

    def scored(self, rows: int) -> None:
        """Note progress through the test rows."""
        self._scored += rows
        if time.monotonic() - self._reported >= _REPORT_EVERY:
            self._report()

    def finish(self) -> None:
        """End the whole job's training, with what this trainer has learnt so far."""
        if self.over:
            return
        if self._level < 2:
            raise HyphaError("job.finish() needs a newer hypha on the job's scheduler; upgrade it")
        if self._link.holds.version < 1 and not self._has_moved():
            raise HyphaError("job.finish() was called before any weight had changed, and untrained ones are no result")
        self._finishing = self._unreported = True

    def set_aside(self) -> None:
        self._replica.set_aside()

    def take_back(self) -> None:
        self._replica.take_back()

    def batches(self) -> Generator[Batch | None, None, None]:
        """Yield batches until the job ends.

        If the rows run out while the script holds some that are not in its
        weights, yield None once, so that it can train on those.
        """
        chores = (self._restart, self._forget, self._source.seed, self._load, self._source.cut)
        later = (self._apply, self._evaluate, self._send)
        try:
            self._report()
            while not (order := self._link.order()).trainer.done:
                self._replica.follow(order.training)
                if any(chore(order) for chore in chores + later):
                    self._report()
                elif self._awaits_script(order):
                    self._doubt(last=True)
                    self._spent = True
                    self._report()
                    yield None
                elif not (yield from self._train(order)):
                    if self._unreported:
                        self._report()
                    self._link.wait()
        except BridgeError:
            if not self._link.ended():
                raise
        finally:
            self.over = True
            self._link.close()
            self._replica.close()

    def _train(self, order: Order) -> Generator[Batch, None, bool]:
        """Yield batches until there may be a chore, and return whether there were any."""
        turn = self._current(order)
        if turn is None or self._spent:
            return False
        before = self._turn.done
        while self._turn.done < turn.samples and not self._finishing:
            began = time.monotonic()
            batch = self._next_batch(order, turn)
            if batch is None:
                break
            self._batches += 1
            yield batch
            if self._batches % _DOUBT_EVERY == 0:
                self._doubt(last=False)
            now = time.monotonic()
            self._turn.done += batch.rows
            self._pace.count(batch.rows, now - began)
            self._unreported = True
            if now - self._reported >= _REPORT_EVERY:
                self._report()
            if self._link.has_news():
                break
        return self._turn.done > before

    def _has_moved(self) -> bool:
        self._moved = self._moved or self._replica.has_progress()
        return self._moved

    def _doubt(self, last: bool) -> None:
        """Fail if the script evidently does not train the model. A schedule may have ended for one that joins late."""
        if self._steps and not self._has_moved():
            began_with_run = self._first_progress < _LATE
            if cause := self._steps.doubt(self.progress if began_with_run else 0, last):
                raise HyphaError(cause)

    def _held(self) -> int:
        """Return how many of the last rows that the script has taken are not in its weights."""
        if not self._steps or self._spent or self._level < 2:
            return 0
        return self._steps.held(self._has_moved())

    def _awaits_script(self, order: Order) -> bool:
        turn = self._current(order)
        return bool(turn and turn.last and not self._finishing and self._held())

    def _report(self) -> None:
        self._reported, self._unreported = time.monotonic(), False
        self._link.report(
            {
                "base": self._source.base and asdict(self._source.base),
                "cut": self._source.stripes and asdict(self._source.stripes),
                "scored": self._scored,
                "unscored": not self._model.scores,
                "own": self._own and self._own.report(),
                "spent": self._spent,
                "finish": self._finishing,
                "stint": self._stint,
                "turn": self._turn.number,
                "done": self._turn.done,
                "rate": self._pace.rate,
                "busy": self._pace.busy,
                "sent": [asdict(sent) for sent in self._sent],
                "evaluated": self._evaluated and asdict(self._evaluated),
            }
        )

    def _current(self, order: Order) -> Turn | None:
        """Return the turn to work on, and take it in hand if it is new."""
        holds = self._link.holds
        if holds.version < 0 or holds.to_load(order):
            return None
        for turn in order.trainer.turns:
            if turn.number < self._turn.number + self._turn.sent:
                continue
            if turn.needs > holds.version:
                break
            if turn.number != self._turn.number:
                self._turn, self._unreported = _InHand(turn.number), True
            return turn
        return None

    def _next_batch(self, order: Order, turn: Turn) -> Batch | None:
        done, training = self._turn.done, order.training
        # The other trainers are assumed to be as far through their shares.
        self.progress = min(1.0, (turn.before + turn.total * done / turn.samples) / max(training.samples, 1))
        if not self._batches and turn.ranges:
            first, self._first_progress = turn.ranges[0], self.progress
            self.place = f"{self._site}/{turn.number}/{first.epoch}/{first.slice}/{first.start}"
        if self._own:
            return self._own.take([listed for listed in order.trainer.turns if listed.number >= turn.number], done)
        return self._batcher.take(turn.ranges, done, min(training.batch_size, turn.samples - done))

    # Each chore does one thing that the order asks for, and says whether there was any.

    def _restart(self, order: Order) -> bool:
        """Give up the work of an earlier generation or stint."""
        holds = self._link.holds
        if order.generation != holds.generation:
            self._link.hold(holds.under(order))
            self._source.drop_stripes()
            self._replace_evaluation(None)
        elif order.trainer.stint == self._stint:
            return False
        if self._link.holds.version >= 0:
            self._replica.rewind()
        if self._steps:
            self._steps.forget()
        self._stint, self._turn = order.trainer.stint, _InHand()
        while self._sent:
            self._link.withdraw(self._sent.pop().stripes)
        return True

    def _forget(self, order: Order) -> bool:
        """Withdraw a delta whose turn has left the order."""
        for sent in self._sent:
            if all(turn.number != sent.turn for turn in order.trainer.turns):
                self._sent.remove(sent)
                self._link.withdraw(sent.stripes)
                return True
        return False

    def _load(self, order: Order) -> bool:
        """Take the weights that the order starts from."""
        holds = self._link.holds
        weights = holds.to_load(order)
        if weights is None:
            return False
        first, start = weights
        with self._link.fetcher.open(holds.files(first, start)) as files:
            if files is None:
                return False
            stripes, rest = files[: len(start.stripes)], files[len(start.stripes) :]
            tensors = base.open_base(rest[0], first.weights.size) if rest else {}
            if holds.base != first.weights.digest:
                base.adopt(self._model, tensors, rest[1] if first.frozen else None)
            if stripes:
                self._replica.load_stripes(start.version, stripes)
            else:
                self._replica.load_base(tensors)
        self._replica.rewind()
        if not self._turn.sent:
            self._turn = _InHand(self._turn.number)  # its rows left no trace, so they are trained again
        self._link.hold(Holding(first.weights.digest, order.generation, start.version))
        return True

    def _apply(self, order: Order) -> bool:
        """Take the global weights to their next version."""
        holds = self._link.holds
        update = next((update for update in order.trainer.updates if update.turn == holds.version), None)
        if update is None:
            return False
        with self._link.fetcher.open(update.stripes) as files:
            if files is None:
                return False
            try:
                self._replica.apply_update(update.turn, files)
                version = update.turn + 1
            except FormatError as error:
                self._count_mismatch(update.turn, error)
                version = -1  # the scheduler then names weights to load
        self._link.hold(holds._replace(version=version))
        return True

    def _count_mismatch(self, turn: int, cause: FormatError) -> None:
        self._mismatches = self._mismatches + 1 if turn == self._failed_turn else 1
        self._failed_turn = turn
        if self._mismatches == _MAX_MISMATCHES:
            raise HyphaError(f"{cause}, even after reloading the weights") from None
        _log.warning("reloading the weights: %s", cause)

    def _evaluate(self, order: Order) -> bool:
        """Score the global weights, and export them if they are final. Training goes on until the slices are here."""
        asked, version, turn = order.trainer.evaluate, self._link.holds.version, self._turn
        if asked is None or (self._evaluated and self._evaluated.id == asked.id):
            return False
        in_turn = turn.done and not turn.sent and any(listed.number == turn.number for listed in order.trainer.turns)
        if version < max(asked.version, 0) or in_turn or not self._link.fetcher.has(asked.slices):
            return False
        metrics: Mapping[str, float] = {}
        files: dict[str, Blob] = {}
        rows = 0
        if self._model.scores or asked.final or asked.mirror:
            with self._replica.showing_global():
                try:
                    metrics, rows = ({}, 0) if asked.mirror else self._model.evaluate(self._scan(asked))
                except Gone:
                    return True
                if asked.final or asked.mirror:
                    files = self._export(asked.final)
        self._replace_evaluation(_Evaluated(asked.id, version, rows, files, *_sifted(metrics)))
        return True

    def _scan(self, asked: Evaluation) -> Iterator[Batch]:
        for batch in self._own.scan() if self._own else self._batcher.scan(asked.slices):
            self.scored(batch.rows)
            yield batch

    def _export(self, final: bool) -> dict[str, Blob]:
        with tempfile.TemporaryDirectory(prefix="final-", dir=self._link.folder) as name:
            folder = Path(name)
            self._model.export(folder, final)
            paths = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
            # The scheduler would refuse them all for one hidden file, such as a library's .gitattributes.
            shown = [path for path in paths if not any(part.startswith(".") for part in path.parts)]
            return {path.as_posix(): self._link.publish_file(folder / path) for path in shown}

    def _replace_evaluation(self, evaluated: _Evaluated | None) -> None:
        if self._evaluated:
            self._link.withdraw(self._evaluated.files.values())
        self._evaluated = evaluated

    def _send(self, order: Order) -> bool:
        """Publish the delta of a turn that has had its samples."""
        turn = self._current(order)
        if turn is None or (self._turn.done < turn.samples and not self._finishing) or self._awaits_script(order):
            return False
        held, means = self._held(), self._turn.means
        stripes = [
            self._link.publish(functools.partial(self._replica.write_delta, turn=turn.number, stripe=stripe))
            for stripe in range(order.training.stripes)
        ]
        self._sent.append(_Sent(turn.number, self._turn.done, held, stripes, *_sifted(means.values()), means.lost()))
        self._turn.sent = True
        return True
