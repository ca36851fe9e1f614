"""The threads that generate, and the queue before them."""

import threading
import time
import traceback
from collections import deque
from http import HTTPStatus
from typing import Any

import torch
import transformers

from .._httpd import Refusal
from . import _batch
from ._sequence import Sequence

MAX_WAITING = 128  # sequences, beyond those that are being generated; half of the server's connections
_READ_AT_ONCE = 256  # tokens of prompts between two steps, so that a long one does not stop the others' streams
_HUNG = 300  # seconds in one pass, which a model that is fit to serve never needs


class Engine:
    """Generates up to `size` sequences at once: in one batch if the model allows, or else each in a thread."""

    def __init__(self, model: Any, size: int) -> None:
        self._model, self._size = model.eval(), size
        self.is_batched = _batch.suits(model)
        self._changed = threading.Condition()
        self._waiting: deque[Sequence] = deque()
        self._live: list[Sequence] = []  # those that wait too
        self._closed = False
        self._failing = False  # on any input, as after a fault of its device
        self._passing, self._moved = 0, time.monotonic()  # passes through the model; when one last began or ended
        model.register_forward_pre_hook(lambda *_: self._count_pass(+1))
        model.register_forward_hook(lambda *_: self._count_pass(-1), always_call=True)
        work, count = (self._in_a_batch, 1) if self.is_batched else (self._one_by_one, size)
        self._threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, sequences: list[Sequence]) -> None:
        with self._changed:
            if self._closed:
                raise Refusal("this replica is stopping; try again", HTTPStatus.SERVICE_UNAVAILABLE)
            if len(self._live) + len(sequences) > self._size + MAX_WAITING:
                raise Refusal("this replica's queue is full; try again soon", HTTPStatus.TOO_MANY_REQUESTS)
            self._waiting += sequences
            self._live += sequences
            self._changed.notify_all()

    def release(self, sequences: list[Sequence]) -> None:
        """Stop generating what has been submitted. Its answer has been sent, or is no longer wanted."""
        with self._changed:
            for sequence in sequences:
                sequence.ended = True
            self._live = [sequence for sequence in self._live if sequence not in sequences]
            self._waiting = deque(sequence for sequence in self._waiting if not sequence.ended)
            self._changed.notify_all()

    @property
    def in_progress(self) -> int:
        return len(self._live)

    @property
    def is_broken(self) -> bool:
        return self._failing or (self._passing > 0 and time.monotonic() - self._moved > _HUNG)

    def _count_pass(self, change: int) -> None:
        with self._changed:
            self._passing, self._moved = self._passing + change, time.monotonic()

    def close(self, patience: float) -> None:
        """Give what is in progress some seconds to finish."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._live, patience)
            for sequence in self._live:
                sequence.fail(Refusal("this replica has been stopped; try again", HTTPStatus.SERVICE_UNAVAILABLE))
        for thread in self._threads:
            thread.join()

    def _fail(self, sequences: list[Sequence], error: Exception) -> None:
        traceback.print_exception(error)
        try:
            with torch.inference_mode():
                float(self._model(torch.tensor([[4]], device=self._model.device)).logits.sum())
            self._failing = False
        except Exception:
            self._failing = True
        for sequence in sequences:
            sequence.fail(Refusal(f"the model failed: {error!s:.300}", HTTPStatus.INTERNAL_SERVER_ERROR))

    def _next(self, wait: bool) -> Sequence | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed or not wait)
            return self._waiting.popleft() if self._waiting else None

    @torch.inference_mode()
    def _in_a_batch(self) -> None:
        batch = _batch.Batch(self._model)
        rows: list[Sequence] = []

        def step() -> None:
            try:
                if len(kept := [row for row, sequence in enumerate(rows) if not sequence.ended]) < len(rows):
                    batch.keep(kept)
                    rows[:] = [rows[row] for row in kept]
                if rows:
                    for sequence, logits in zip(rows, batch.step([it.generated[-1] for it in rows]), strict=True):
                        sequence.advance(logits)
            except Exception as error:  # such as a device that is out of memory
                abandon(error)

        def abandon(error: Exception) -> None:
            self._fail(rows, error)
            rows.clear()
            batch.keep([])

        def admit(sequence: Sequence) -> None:
            tokens = sequence.prompt.tokens
            try:
                logits, cache = batch.read(tokens[:_READ_AT_ONCE])
                for at in range(_READ_AT_ONCE, len(tokens), _READ_AT_ONCE):
                    step()
                    if sequence.ended:
                        return
                    logits, cache = batch.read(tokens[at : at + _READ_AT_ONCE], cache)
                sequence.advance(logits)
            except Exception as error:  # the others need not suffer for it
                self._fail([sequence], error)
                return
            rows.append(sequence)
            try:
                batch.add(cache)
            except Exception as error:
                abandon(error)

        while True:
            read = 0
            while (
                read < _READ_AT_ONCE and len(rows) < self._size and (sequence := self._next(wait=not rows and not read))
            ):
                admit(sequence)
                read += len(sequence.prompt.tokens)
            if not rows and not read:
                return
            step()

    def _one_by_one(self) -> None:
        while sequence := self._next(wait=True):
            try:
                _generate(self._model, sequence)
            except Exception as error:
                self._fail([sequence], error)


def _generate(model: Any, sequence: Sequence) -> None:
    """Leave the model's state to transformers, and the choice of each token to the sequence."""

    def choose(_: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        sequence.advance(scores[0])
        forced = torch.full_like(scores, -torch.inf)
        forced[0, sequence.generated[-1]] = 0
        return forced

    prompt = torch.tensor([sequence.prompt.tokens], device=model.device)
    model.generate(
        prompt,
        attention_mask=torch.ones_like(prompt),
        max_new_tokens=sequence.prompt.sampling.max_tokens,
        logits_processor=transformers.LogitsProcessorList([choose]),
        stopping_criteria=transformers.StoppingCriteriaList([lambda *_, **__: sequence.ended]),
    )
    if not sequence.ended:
        raise RuntimeError("the model stopped before its end")
