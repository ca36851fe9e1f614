"""Streams a causal language model's completions."""

import random
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import torch
import transformers

from .._httpd import Handler, Refusal, Server

_MAX_AT_ONCE = 8  # completions; each holds an attention cache, and other requests wait
_FINISH = 3  # seconds, of the five that a task has to stop
_EXAMPLE = '{"prompt": "The ", "max_tokens": 64, "temperature": 0.7, "seed": 1}'


@dataclass(frozen=True)
class _Request:
    tokens: list[int]
    max_tokens: int
    temperature: float
    seed: int


class _Text:
    """A streamer for `generate`, which writes text as soon as it is whole."""

    def __init__(self, tokenizer: Any, write: Callable[[str], None]) -> None:
        self._tokenizer, self._write = tokenizer, write
        # How a token is spelled may depend on those before it, and one character may take several tokens.
        self._before: list[int] | None = None
        self._unwritten: list[int] = []

    def put(self, tokens: torch.Tensor) -> None:
        if self._before is None:
            self._before = tokens.reshape(-1)[-4:].tolist()  # the prompt comes first
            return
        self._unwritten += tokens.reshape(-1).tolist()
        if (text := self._fresh()) and not text.endswith("\N{REPLACEMENT CHARACTER}"):
            self._write(text)
            self._before, self._unwritten = self._unwritten, []

    def end(self) -> None:
        if text := self._fresh():
            self._write(text)

    def _fresh(self) -> str:
        before = self._before or []
        return str(self._tokenizer.decode(before + self._unwritten)[len(self._tokenizer.decode(before)) :])


class _Completer:
    def __init__(self, model: Any, tokenizer: Any) -> None:
        self._model, self._tokenizer = model.eval(), tokenizer
        self.context: int = getattr(model.config, "max_position_embeddings", None) or 1 << 16
        self.room = threading.Semaphore(_MAX_AT_ONCE)
        # The model's own settings could choose another way of decoding, and code to do it.
        own = model.generation_config
        self._first = own.bos_token_id
        model.generation_config = transformers.GenerationConfig(eos_token_id=own.eos_token_id, pad_token_id=0)

    def parse(self, body: dict[str, Any]) -> _Request:
        fields = {"prompt": "", "max_tokens": 64, "temperature": 0.7, "seed": random.getrandbits(63)}
        if unknown := body.keys() - fields.keys():
            raise Refusal(f"there is no field {min(unknown)!r:.60}; send JSON such as {_EXAMPLE}")
        prompt, max_tokens, temperature, seed = (body.get(name, default) for name, default in fields.items())
        if not isinstance(prompt, str) or type(seed) is not int or type(max_tokens) is not int or max_tokens < 1:
            raise Refusal(f"prompt must be text, seed a whole number, and max_tokens 1 or more, as in {_EXAMPLE}")
        if type(temperature) not in (int, float) or not 0 <= temperature <= 100:
            raise Refusal("temperature must be from 0 to 100")
        tokens = self._tokenizer.encode(prompt.encode(errors="replace").decode()).ids or [self._first]
        if tokens == [None]:
            raise Refusal("this model needs a prompt")
        if len(tokens) >= self.context:
            raise Refusal(f"the prompt has {len(tokens)} tokens, and this model's context holds {self.context}")
        return _Request(tokens, min(max_tokens, self.context - len(tokens)), temperature, seed % (1 << 63))

    def complete(self, request: _Request, write: Callable[[str], None]) -> None:
        device = self._model.device
        generator = torch.Generator(device).manual_seed(request.seed)

        def sample(_: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
            # The best score after Gumbel noise is a draw from the softmax. The
            # usual sampler would share one generator among all requests.
            noise = torch.empty_like(scores).exponential_(generator=generator).clamp_(min=1e-30).log_()
            return scores - request.temperature * noise

        prompt = torch.tensor([request.tokens], device=device)
        self._model.generate(
            prompt,
            attention_mask=torch.ones_like(prompt),
            max_new_tokens=request.max_tokens,
            logits_processor=transformers.LogitsProcessorList([sample]),
            streamer=_Text(self._tokenizer, write),
        )


def _handler(completer: _Completer) -> type[Handler]:
    class Generate(Handler):
        timeout = 120  # also for a client that stops reading, and so holds a place

        def do_GET(self) -> None:
            if self.path == "/":
                self.reply({"model": "language", "context": completer.context, "route": "POST /generate"})
            else:
                self.reply({"error": "this model answers POST /generate"}, HTTPStatus.NOT_FOUND)

        def post(self, body: dict[str, Any]) -> None:
            if self.path != "/generate":
                raise Refusal("this model answers POST /generate", HTTPStatus.NOT_FOUND)
            request = completer.parse(body)
            with completer.room:
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", "text/plain; charset=utf-8")
                self.send_header("X-Content-Type-Options", "nosniff")
                self.send_header("Transfer-Encoding", "chunked")
                self.end_headers()
                completer.complete(request, self._chunk)
                self._chunk("")

        def _chunk(self, text: str) -> None:
            data = text.encode()
            self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))

    return Generate


def serve(model: Any, tokenizer: Any, port: int) -> None:
    completer = _Completer(model, tokenizer)
    server = Server(port, _handler(completer))
    server.run(f"serving on {server.url}")
    for _ in range(_MAX_AT_ONCE):
        if not completer.room.acquire(timeout=_FINISH):
            break
