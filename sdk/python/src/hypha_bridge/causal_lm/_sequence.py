"""One completion in progress: how its next token is chosen, what text that makes, and when it ends."""

import queue
import random
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
import transformers

_SPELLING = 4  # tokens of the prompt that may decide how the first new one is spelled


@dataclass(frozen=True)
class Sampling:
    max_tokens: int
    temperature: float
    seed: int = field(default_factory=lambda: random.getrandbits(63))
    top_p: float = 1
    top_k: int = 0
    repetition_penalty: float = 1
    frequency_penalty: float = 0
    presence_penalty: float = 0
    logit_bias: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Prompt:
    tokens: list[int]
    sampling: Sampling
    ends: Collection[int]
    """The tokens that end a completion."""
    stop: Collection[str] = ()
    continues: bool = True
    """Whether the completion goes on from the prompt's text, or is a message of its own."""


class Piece(NamedTuple):
    choice: int
    text: str
    finish: str | None
    """In the last piece, "stop" or "length"."""


Pieces = queue.SimpleQueue[Piece | Exception]
"""Bounded by the context, since each token makes at most one."""


class Sequence:
    """The thread that generates calls `advance` and `fail`. The one that answers reads the pieces."""

    def __init__(self, prompt: Prompt, tokenizer: Any, choice: int, pieces: Pieces) -> None:
        self.prompt = prompt
        self.generated: list[int] = []
        self.ended = False
        """Set it to stop generating."""
        self._choice, self._pieces = choice, pieces
        self._text = _Text(tokenizer, prompt.tokens[-_SPELLING:] if prompt.continues else [])
        self._held = ""  # it may be the start of a stop sequence
        self._random: torch.Generator | None = None

    def advance(self, logits: torch.Tensor) -> None:
        """Add a token, given the model's scores for it."""
        token = self._choose(logits.float()[None])
        self.generated.append(token)
        is_end = token in self.prompt.ends
        finish = "stop" if is_end else "length" if len(self.generated) == self.prompt.sampling.max_tokens else None
        text = self._held + self._text.add([] if is_end else [token], last=finish is not None)
        if found := [at for stop in self.prompt.stop if (at := text.find(stop)) >= 0]:
            text, finish = text[: min(found)], "stop"
        sure = len(text) if finish else _before_any_start(text, self.prompt.stop)
        self._held, self.ended = text[sure:], self.ended or finish is not None
        if sure or finish:
            self._pieces.put(Piece(self._choice, text[:sure], finish))

    def fail(self, error: Exception) -> None:
        if not self.ended:
            self.ended = True
            self._pieces.put(error)

    def _choose(self, scores: Any) -> int:
        how = self.prompt.sampling
        if how.repetition_penalty != 1:
            seen: Any = torch.tensor([self.prompt.tokens + self.generated], device=scores.device)
            scores = transformers.RepetitionPenaltyLogitsProcessor(float(how.repetition_penalty))(seen, scores)
        shifts = dict(how.logit_bias)
        if how.frequency_penalty or how.presence_penalty:
            for token, count in Counter(self.generated).items():
                shifts[token] = shifts.get(token, 0) - count * how.frequency_penalty - how.presence_penalty
        if shifts:
            scores[0, list(shifts)] += torch.tensor(list(shifts.values()), device=scores.device)
        if not how.temperature:
            return int(scores.argmax())
        scores = (scores - scores.max()) / max(how.temperature, 1e-30)
        if how.top_k:
            scores = transformers.TopKLogitsWarper(how.top_k)(None, scores)
        if how.top_p < 1:
            scores = transformers.TopPLogitsWarper(how.top_p)(None, scores)
        # The best score after Gumbel noise is a draw from the softmax. With a generator
        # of its own, a seed means the same whatever else is in the batch.
        self._random = self._random or torch.Generator(scores.device).manual_seed(how.seed % (1 << 63))
        noise = torch.empty_like(scores).exponential_(generator=self._random).clamp_(min=1e-30).log_()
        return int((scores - noise).argmax())


def _before_any_start(text: str, stops: Collection[str]) -> int:
    """Return the length of the text that can be no part of a stop sequence."""
    return next((at for at in range(len(text)) if any(stop.startswith(text[at:]) for stop in stops)), len(text))


class _Text:
    """How a token is spelled may depend on those before it, and one character may take several tokens."""

    def __init__(self, tokenizer: Any, before: list[int]) -> None:
        self._tokenizer, self._before = tokenizer, before
        self._unwritten: list[int] = []

    def add(self, tokens: list[int], last: bool) -> str:
        """Return whatever text has become whole."""
        self._unwritten += tokens
        text = self._decode(self._before + self._unwritten)[len(self._decode(self._before)) :]
        if not last and (not text or text.endswith("\N{REPLACEMENT CHARACTER}")):
            return ""
        self._before, self._unwritten = self._unwritten, []
        return text

    def _decode(self, tokens: list[int]) -> str:
        return str(self._tokenizer.decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False))
