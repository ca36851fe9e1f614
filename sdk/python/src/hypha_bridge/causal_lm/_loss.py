"""A batch's loss, in which every predicted token counts alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .._errors import HyphaError
from .._textset import MASKED
from .._training.measures import Weighted
from ._settings import Settings

Batch = dict[str, torch.Tensor]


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
        """Put rows of like length together, and leave out what follows a part's last label, such as padding."""
        labelled = batch["labels"][:, 1:] != MASKED  # nothing predicts the first
        ends = (labelled * torch.arange(2, labelled.shape[1] + 2, device=labelled.device)).amax(1)
        for numbers in ends.argsort(descending=True, stable=True).split(self._size or len(ends)):
            end, shape = int(ends[numbers[0]]), batch["labels"].shape
            rows = {name: it[numbers, :end] if it.shape == shape else it[numbers] for name, it in batch.items()}
            yield Part(rows | {"labels": rows["labels"].long()}, int(labelled[numbers].sum()))

    def total(self, network: Any, part: Part) -> Any:
        """Return the sum over a part's tokens."""
        with torch.autocast(self._device, torch.bfloat16, enabled=self._narrow):
            return network(**part.rows, use_cache=False).loss * part.tokens

    def evaluate(self, model: Any, batch: Batch) -> dict[str, Weighted]:
        parts = self.parts(batch)
        if not (tokens := sum(part.tokens for part in parts)):
            return {}
        return {"loss": Weighted(float(sum(self.total(model, part) for part in parts)) / tokens, tokens)}
