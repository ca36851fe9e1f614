"""Writes the replies of OpenAI's API."""

import time
import uuid
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from typing import Any

from .._httpd import Refusal
from ._requests import Invalid, Request
from ._sequence import Piece, Sequence
from ._served import Served

Json = dict[str, Any]


def model(served: Served) -> Json:
    names = {"id": served.name, "object": "model", "created": served.created, "owned_by": "hypha"}
    return names | {"max_model_len": served.context}


def error(refusal: Refusal) -> Json:
    kind = "rate_limit_error" if refusal.status == HTTPStatus.TOO_MANY_REQUESTS else "invalid_request_error"
    param, code = (refusal.param, refusal.code) if isinstance(refusal, Invalid) else (None, None)
    kind = "server_error" if refusal.status >= HTTPStatus.INTERNAL_SERVER_ERROR else kind
    return {"error": {"message": str(refusal), "type": kind, "param": param, "code": code}}


class Reply:
    def __init__(self, request: Request, served: Served, sequences: list[Sequence]) -> None:
        self._request, self._sequences = request, sequences
        prefix = "chatcmpl" if request.is_chat else "cmpl"
        self._head = {"id": f"{prefix}-{uuid.uuid4().hex}", "created": int(time.time()), "model": served.name}

    def whole(self, pieces: Iterable[Piece]) -> Json:
        texts, finishes = list(self._request.echoes), {}
        for piece in pieces:
            texts[piece.choice] += piece.text
            finishes[piece.choice] = piece.finish
        is_chat, choices = self._request.is_chat, []
        for index, text in enumerate(texts):
            content: Json = {"message": {"role": "assistant", "content": text}} if is_chat else {"text": text}
            choices.append(_choice(index, content, finishes[index]))
        kind = "chat.completion" if is_chat else "text_completion"
        return self._head | {"object": kind, "choices": choices, "usage": self._usage()}

    def chunks(self, pieces: Iterable[Piece]) -> Iterator[Json]:
        request = self._request
        head: Json = self._head | {"object": "chat.completion.chunk" if request.is_chat else "text_completion"}
        head |= {"usage": None} if request.stream_usage else {}
        for choice in self._deltas(pieces) if request.is_chat else self._texts(pieces):
            yield head | {"choices": [choice]}
        if request.stream_usage:
            yield head | {"choices": [], "usage": self._usage()}

    def _deltas(self, pieces: Iterable[Piece]) -> Iterator[Json]:
        for index in range(len(self._sequences)):
            yield _choice(index, {"delta": {"role": "assistant", "content": ""}})
        for piece in pieces:
            if piece.text:
                yield _choice(piece.choice, {"delta": {"content": piece.text}})
            if piece.finish:
                yield _choice(piece.choice, {"delta": {}}, piece.finish)

    def _texts(self, pieces: Iterable[Piece]) -> Iterator[Json]:
        yield from (_choice(index, {"text": echo}) for index, echo in enumerate(self._request.echoes) if echo)
        yield from (_choice(piece.choice, {"text": piece.text}, piece.finish) for piece in pieces)

    def _usage(self) -> Json:
        read, written = self._request.prompt_tokens, sum(len(sequence.generated) for sequence in self._sequences)
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}


def _choice(index: int, content: Json, finish: str | None = None) -> Json:
    return {"index": index, **content, "logprobs": None, "finish_reason": finish}
