"""A batch's loss, in which every predicted token counts alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .._errors import HyphaError
from .._training.measures import Weighted
from ._settings import Settings

Batch = dict[str, torch.Tensor]

_MASKED = -100  # the label of a token that is not to be predicted


@dataclass(frozen=True)
class Part:
    """A micro-batch."""

    rows: Batch
    tokens: int


class Loss:
    def __init__(self, model: Any, settings: Settings) -> None:
        self._vocabulary = model.get_input_embeddings().weight.shape[0]
        self._size, self._device = settings.micro_batch_size, model.device.type
        self._narrow = settings.dtype == "bfloat16"

    def parts(self, batch: Batch) -> list[Part]:
        """Cut a batch up. There is always a part, since every rank must join in a backward pass."""
        if (largest := int(batch["input_ids"].max())) >= self._vocabulary:
            raise HyphaError(
                f"the dataset has the token {largest}, and the model knows only {self._vocabulary}; "
                "tokenize the text with this model"
            )
        # The mean over no token is NaN, even when it is weighted by 0.
        unmasked = {name: values[:1] for name, values in batch.items()} | {"labels": batch["input_ids"][:1].long()}
        return [part for part in self._cut(batch) if part.tokens] or [Part(unmasked, 0)]

    def _cut(self, batch: Batch) -> Iterator[Part]:
        tokens = (batch["labels"][:, 1:] != _MASKED).sum(1).tolist()  # nothing predicts the first
        size = self._size or len(tokens)
        for at in range(0, len(tokens), size):
            rows = {name: values[at : at + size] for name, values in batch.items()}
            yield Part(rows | {"labels": rows["labels"].long()}, sum(tokens[at : at + size]))

    def total(self, network: Any, part: Part) -> Any:
        """Return the sum over a part's tokens."""
        with torch.autocast(self._device, torch.bfloat16, enabled=self._narrow):
            return network(**part.rows, use_cache=False).loss * part.tokens

    def evaluate(self, model: Any, batch: Batch) -> dict[str, Weighted]:
        parts = self.parts(batch)
        if not (tokens := sum(part.tokens for part in parts)):
            return {}
        return {"loss": Weighted(float(sum(self.total(model, part) for part in parts)) / tokens, tokens)}
