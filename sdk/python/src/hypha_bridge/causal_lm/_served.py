"""What a replica knows of its model, for reading requests."""

import time
from typing import Any

import transformers

from .. import _chat

_UNLIMITED = 1 << 16  # tokens, for a model whose config names no context


class Served:
    def __init__(self, model: Any, tokenizer: Any, name: str) -> None:
        self.name, self.tokenizer, self.created = name, tokenizer, int(time.time())
        self.context: int = getattr(model.config.get_text_config(), "max_position_embeddings", None) or _UNLIMITED
        self.vocabulary: int = model.get_input_embeddings().weight.shape[0]
        own = model.generation_config
        # The model's own settings could choose another way of decoding, and code to do it.
        model.generation_config = transformers.GenerationConfig(pad_token_id=0)
        self.ends = frozenset(own.eos_token_id if isinstance(own.eos_token_id, list) else [own.eos_token_id]) - {None}
        self.defaults: dict[str, Any] = {"repetition_penalty": own.repetition_penalty}
        """What its makers recommend, under the names of a request's fields."""
        if own.do_sample:
            self.defaults |= {"temperature": own.temperature, "top_p": own.top_p, "top_k": own.top_k}
        self.chat_ends = self.ends | {tokenizer.eos_token_id} | _end_of_turn(tokenizer)
        self._first = own.bos_token_id

    def encode(self, text: str, *, is_chat: bool = False) -> list[int]:
        """A chat template has written the special tokens itself. The result is empty only if the model has no start."""
        whole = text.encode(errors="replace").decode()
        tokens: list[int] = self.tokenizer.encode(whole, add_special_tokens=not is_chat, verbose=False)
        return tokens or ([] if self._first is None else [self._first])


def _end_of_turn(tokenizer: Any) -> set[int]:
    """A base model's template may close an answer with a token that its config does not name."""
    exchange = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "@@"}]
    try:
        after = _chat.render(tokenizer, exchange, as_prompt=False).rpartition("@@")[2].strip()
    except ValueError:
        return set()
    return set(tokenizer.encode(after, add_special_tokens=False)[:1]) & set(tokenizer.added_tokens_decoder)
