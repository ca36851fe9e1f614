"""Conversations as rows of tokens, in which only the answers have labels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from . import _chat
from ._conversations import Conversation
from ._errors import HyphaError
from ._textset import MASKED, Example

_NAMED = 3  # conversations of each tally


@dataclass
class _Tally:
    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, where: str) -> None:
        self.count += 1
        self.first = [*self.first, where][:_NAMED]

    def __str__(self) -> str:
        return "; ".join(self.first) + ("; ..." if self.count > _NAMED else "")


class Encoder:
    def __init__(self, tokenizer: Any, context: int) -> None:
        self._tokenizer, self._context = tokenizer, context
        self._read = self._longest = self._lost = 0
        self._truncated, self._too_long, self._unanswered = _Tally(), _Tally(), _Tally()

    def encode(self, conversations: Iterable[Conversation]) -> Iterator[list[Example]]:
        """Yield the rows of each conversation that has something to learn."""
        for conversation in conversations:
            self._read += 1
            try:
                whole = [self._label(text, spans) for text, spans in self._passages(conversation)]
            except ValueError as error:
                raise HyphaError(f"{conversation.where}: {error}") from None
            cut = [Example(row.tokens[: self._context], row.labels[: self._context]) for row in whole]
            kept = [row for row in cut if any(label != MASKED for label in row.labels[1:])]
            longest = max((len(row.tokens) for row in whole), default=0)
            self._longest = max(self._longest, longest)
            if not kept:
                (self._too_long if longest > self._context else self._unanswered).add(conversation.where)
                continue
            if longest > self._context:
                self._truncated.add(conversation.where)
                self._lost += sum(len(row.tokens) for row in whole) - sum(len(row.tokens) for row in kept)
            yield kept

    def notes(self) -> Iterator[str]:
        """Say what has been cut or left out."""
        of, context = f"of {self._read} conversations", f"{self._context} tokens"
        if tally := self._truncated.count:
            yield f"truncated {tally} {of} to {context}, which lost {self._lost} tokens ({self._truncated})"
        if tally := self._too_long.count:
            yield f"left out {tally} {of}, whose answers begin after {context} ({self._too_long})"
        if self._longest > self._context:
            yield f"--context {self._longest} would keep every conversation whole, if the model takes that many"
        if tally := self._unanswered.count:
            yield f"left out {tally} {of}, which lack a question or an answer ({self._unanswered})"

    def _passages(self, conversation: Conversation) -> list[tuple[str, list[range]]]:
        """Return texts, each with the spans of its answers.

        An answer is what the template adds to its prompt, with the mark that ends it. Some templates rewrite
        earlier turns, to drop their reasoning say. Such an answer gets a text of its own, as the model will see it.
        """
        passages: list[tuple[str, list[range]]] = []
        for at in conversation.answers:
            if at == 0:  # a greeting, which answers nothing
                continue
            prompt = _chat.render(self._tokenizer, conversation.messages[:at], as_prompt=True)
            text = _chat.render(self._tokenizer, conversation.messages[: at + 1], as_prompt=False).rstrip()
            spans = passages.pop()[1] if passages and text.startswith(passages[-1][0]) else []
            passages.append((text, [*spans, range(_shared(prompt, text), len(text))]))
        return passages

    def _label(self, text: str, spans: list[range]) -> Example:
        encoded = self._tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        if "offset_mapping" not in encoded:
            raise ValueError("the model's tokenizer cannot tell where an answer begins; it needs a tokenizer.json")
        tokens: list[int] = encoded["input_ids"]
        # By its end, since a token may begin with the space that ends the prompt.
        taught = [any(end - 1 in span for span in spans) for _, end in encoded["offset_mapping"]]
        return Example(
            tokens, [token if is_taught else MASKED for token, is_taught in zip(tokens, taught, strict=True)]
        )


def _shared(prompt: str, text: str) -> int:
    """Return the length of their common start. A prompt may end in a cue, such as <think>, that its answer lacks."""
    if text.startswith(prompt):
        return len(prompt)
    return next((at for at, (one, other) in enumerate(zip(prompt, text, strict=False)) if one != other), len(text))
