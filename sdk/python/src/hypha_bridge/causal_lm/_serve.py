"""A replica's routes: those of OpenAI's API, and /generate.

`transformers serve` has the first three. But in a batch its requests share one random generator, its errors are not
in OpenAI's format, and it loads the model itself, past what `_source` checks.
"""

import json
import queue
import random
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from .._httpd import Handler, Refusal, Server
from . import _replies, _requests
from ._engine import Engine
from ._sequence import Piece, Pieces, Prompt, Sampling, Sequence
from ._served import Served
from ._settings import Settings

_FINISH = 3  # seconds, of the five that a task has to stop
_WATCH = 0.1  # seconds between looks at whether a waiting client is still there
_TOKEN_BYTES = 16  # of JSON, with room for text that is escaped
_ROUTES = "this model answers POST /v1/chat/completions, /v1/completions and /generate, and GET /v1/models"
_EXAMPLE = '{"prompt": "The ", "max_tokens": 64, "temperature": 0.7, "seed": 1}'


def serve(model: Any, tokenizer: Any, settings: Settings, port: int) -> None:
    served = Served(model, tokenizer, settings.model)
    engine = Engine(model, settings.max_batch_size)
    try:
        server = Server(port, handler(served, engine))
        server.run(f"serving on {server.url}" + ("" if engine.is_batched else "; this kind of model is not batched"))
    finally:
        engine.close(_FINISH)


def handler(served: Served, engine: Engine) -> type[Handler]:
    limit = max(Handler.max_body, served.context * _TOKEN_BYTES)
    return type("Routes", (_Routes,), {"served": served, "engine": engine, "max_body": limit})


class _Routes(Handler):
    served: Served
    engine: Engine

    def do_GET(self) -> None:
        if self.route == "/v1/models":
            self.reply({"object": "list", "data": [_replies.model(self.served)]})
        elif self.route.startswith("/v1/models/"):  # any name will do, since many tools have one built in
            self.reply(_replies.model(self.served))
        elif self.route == "/health" and self.engine.is_broken:
            self.reply({"status": "broken"}, HTTPStatus.INTERNAL_SERVER_ERROR)
        elif self.route == "/health":
            self.reply({"status": "ok", "in_progress": self.engine.in_progress})
        elif self.route == "":
            self.reply({"model": "language", "context": self.served.context, "route": "POST /generate"})
        else:
            self.refuse(Refusal(_ROUTES, HTTPStatus.NOT_FOUND))

    def post(self, body: dict[str, Any]) -> None:
        if self.route == "/generate":
            self._plain(body)
        elif self.route in ("/v1/chat/completions", "/v1/completions"):
            self._openai(_requests.parse(body, self.served, is_chat="chat" in self.route))
        else:
            raise Refusal(_ROUTES, HTTPStatus.NOT_FOUND)

    def refuse(self, refusal: Refusal) -> None:
        if self.route.startswith("/v1/"):
            self.reply(_replies.error(refusal), refusal.status)
        else:
            super().refuse(refusal)

    def _openai(self, request: _requests.Request) -> None:
        with self._generating(request.prompts) as (sequences, pieces):
            reply = _replies.Reply(request, self.served, sequences)
            if not request.stream:
                self.reply(reply.whole(pieces))
                return
            self.begin_stream("text/event-stream")
            try:
                for chunk in reply.chunks(pieces):
                    self.send_chunk(f"data: {json.dumps(chunk)}\n\n")
                self.send_chunk("data: [DONE]\n\n")
            except Refusal as refusal:
                self.send_chunk(f"data: {json.dumps(_replies.error(refusal))}\n\n")
            self.send_chunk("")

    def _plain(self, body: dict[str, Any]) -> None:
        with self._generating([_plain_prompt(body, self.served)]) as (_, pieces):
            self.begin_stream("text/plain; charset=utf-8")
            try:
                for piece in pieces:
                    if piece.text:
                        self.send_chunk(piece.text)
                self.send_chunk("")
            except Refusal:
                self.close_connection = True  # plain text can show a failure only by being cut off

    @contextmanager
    def _generating(self, prompts: list[Prompt]) -> Iterator[tuple[list[Sequence], Iterator[Piece]]]:
        pieces: Pieces = queue.SimpleQueue()
        sequences = [Sequence(it, self.served.tokenizer, choice, pieces) for choice, it in enumerate(prompts)]
        self.engine.submit(sequences)
        try:
            yield sequences, self._follow(pieces, len(sequences))
        finally:
            self.engine.release(sequences)

    def _follow(self, pieces: Pieces, unfinished: int) -> Iterator[Piece]:
        while unfinished:
            if self.client_has_left():
                raise ConnectionAbortedError
            try:
                piece = pieces.get(timeout=_WATCH)
            except queue.Empty:
                continue
            if isinstance(piece, Exception):
                raise piece
            unfinished -= piece.finish is not None
            yield piece


def _plain_prompt(body: dict[str, Any], served: Served) -> Prompt:
    fields = {"prompt": "", "max_tokens": 64, "temperature": 0.7, "seed": random.getrandbits(63)}
    if unknown := body.keys() - fields.keys():
        raise Refusal(f"there is no field {min(unknown)!r:.60}; send JSON such as {_EXAMPLE}")
    prompt, max_tokens, temperature, seed = (body.get(name, default) for name, default in fields.items())
    if not isinstance(prompt, str) or type(seed) is not int or type(max_tokens) is not int or max_tokens < 1:
        raise Refusal(f"prompt must be text, seed a whole number, and max_tokens 1 or more, as in {_EXAMPLE}")
    if type(temperature) not in (int, float) or not 0 <= temperature <= 100:
        raise Refusal("temperature must be from 0 to 100")
    if not (tokens := served.encode(prompt)):
        raise Refusal("this model needs a prompt")
    if len(tokens) >= served.context:
        raise Refusal(f"the prompt has {len(tokens)} tokens, and this model's context holds {served.context}")
    return Prompt(tokens, Sampling(min(max_tokens, served.context - len(tokens)), temperature, seed), served.ends)
