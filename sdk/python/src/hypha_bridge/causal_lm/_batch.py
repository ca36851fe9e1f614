"""Sequences that share each pass through the model. Any may join or leave between two tokens."""

import inspect
from typing import Any

import torch
import transformers
from torch.nn.functional import pad
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

# How far a batch's logits may be from a lone sequence's by rounding alone, as a share of their spread.
_ROUNDING = {torch.float32: 1e-3, torch.bfloat16: 0.1}


class Batch:
    """Each row's keys and values are padded on the left, to the length of the longest."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._takes = inspect.signature(model.forward).parameters
        self._cache: Any = None
        self._lengths: list[int] = []

    def read(self, tokens: list[int], cache: Any = None) -> tuple[torch.Tensor, Any]:
        """Take in a part of one prompt, apart from the batch. Return the next token's logits, and the cache so far."""
        cache = transformers.DynamicCache() if cache is None else cache  # which keeps all that a window has passed
        return self._forward([tokens], cache, [cache.get_seq_length()])[0], cache

    def add(self, cache: Any) -> None:
        """Make a prompt that has been read the last row."""
        length = cache.get_seq_length()
        if self._lengths:
            width = max(*self._lengths, length)
            for ours, its in zip(self._cache.layers, cache.layers, strict=True):
                ours.keys = torch.cat([_widened(ours.keys, width), _widened(its.keys, width)])
                ours.values = torch.cat([_widened(ours.values, width), _widened(its.values, width)])
        else:
            self._cache = cache
        self._lengths.append(length)

    def keep(self, rows: list[int]) -> None:
        """Drop the other rows, and the padding that only they needed."""
        self._lengths = [self._lengths[row] for row in rows]
        if not rows:
            self._cache = None
            return
        width = max(self._lengths)
        for layer in self._cache.layers:
            layer.keys, layer.values = layer.keys[rows, :, -width:], layer.values[rows, :, -width:]

    def step(self, tokens: list[int]) -> torch.Tensor:
        """Give each row its next token, and return the logits of the one after."""
        logits = self._forward([[token] for token in tokens], self._cache, self._lengths)
        self._lengths = [length + 1 for length in self._lengths]
        return logits

    def _forward(self, tokens: list[list[int]], cache: Any, lengths: list[int]) -> torch.Tensor:
        device, width, new = self._model.device, max(lengths), len(tokens[0])
        before = torch.tensor(lengths, device=device)[:, None]
        optional = {"position_ids": before + torch.arange(new, device=device), "logits_to_keep": 1}
        logits: torch.Tensor = self._model(
            input_ids=torch.tensor(tokens, device=device),
            attention_mask=(torch.arange(width + new, device=device) >= width - before).long(),
            use_cache=True,
            **{"cache" if "cache" in self._takes else "past_key_values": cache},  # later versions renamed it
            **{name: value for name, value in optional.items() if name in self._takes},
        ).logits
        return logits[:, -1]


def _widened(states: torch.Tensor, width: int) -> torch.Tensor:
    return pad(states, (0, 0, width - states.shape[-2], 0))


@torch.inference_mode()
def suits(model: Any) -> bool:
    """Tell whether a model gives a row of a batch what it gives that sequence alone. A recurrent one does not."""
    if "longrope" in str(getattr(model.config, "rope_parameters", "")):
        return False  # the longest row would choose the scale of every row's positions
    prompts = [[4, 5, 6, 7, 8, 9], [7, 5]]
    try:
        layers = transformers.DynamicCache(config=model.config).layers
        if any(type(layer) not in (DynamicLayer, DynamicSlidingWindowLayer) for layer in layers):
            return False
        batch = Batch(model)
        for prompt in prompts:
            batch.add(batch.read(prompt[:-1])[1])
        together = batch.step([prompt[-1] for prompt in prompts]).float()
        alone = torch.cat([model(torch.tensor([p], device=model.device)).logits[:, -1] for p in prompts]).float()
    except Exception:  # each kind of model fails in a way of its own
        return False
    return bool((together - alone).abs().max() <= _ROUNDING[model.dtype] * (alone.max() - alone.min()))
