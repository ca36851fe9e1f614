"""Reads the requests of OpenAI's API."""

import json
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .. import _chat
from .._httpd import Refusal
from ._engine import MAX_WAITING
from ._sequence import Prompt, Sampling
from ._served import Served

_MAX_STOPS, _MAX_STOP_LENGTH = 16, 256
_COMPLETION_TOKENS = 16  # OpenAI's default for /v1/completions. A chat reply may fill the context

# Fields that would change the answer if they were obeyed, with the values that ask for nothing. Others are ignored.
_UNSUPPORTED: dict[str, tuple[Any, ...]] = {
    "tools": ([],),
    "functions": ([],),
    "logprobs": (False,),
    "top_logprobs": (0,),
    "response_format": ({"type": "text"},),
    "suffix": ("",),
    "best_of": (1,),
    "modalities": (["text"],),
}


class Invalid(Refusal):
    def __init__(self, reason: str, param: str, code: str | None = None) -> None:
        super().__init__(reason)
        self.param, self.code = param, code


@dataclass(frozen=True)
class Request:
    is_chat: bool
    prompts: list[Prompt]
    """One for each choice."""
    prompt_tokens: int
    echoes: list[str]
    """What each choice's text starts with."""
    stream: bool
    stream_usage: bool


def parse(body: dict[str, Any], served: Served, *, is_chat: bool) -> Request:
    given = {key: value for key, value in [*served.defaults.items(), *body.items()] if value is not None}
    if given.get("tool_choice") == "none":
        given.pop("tools", None)
    for key, neutral in _UNSUPPORTED.items():
        if key in given and given[key] not in neutral:
            raise Invalid(f"this server does not support {key}; leave it out", key, "unsupported_parameter")
    fields = _Fields(given)
    inputs = [_conversation(given.get("messages"), served)] if is_chat else _prompts(given.get("prompt"), served)
    copies = fields.whole("n", 1, 1, MAX_WAITING)
    if copies * len(inputs) > MAX_WAITING:
        raise Invalid(f"a request may ask for at most {MAX_WAITING} completions; split it", "prompt")
    sampling, stop = _sampling(fields, served, is_chat), _stop(given.get("stop", []))
    ends = served.chat_ends if is_chat else served.ends
    prompts = []
    for tokens in inputs:
        room = min(sampling.max_tokens, _room(tokens, served, "messages" if is_chat else "prompt"))
        for copy in range(copies):
            how = replace(sampling, max_tokens=room, seed=sampling.seed + copy)
            prompts.append(Prompt(tokens, how, ends, stop, continues=not is_chat))
    echo = fields.flag("echo") and not is_chat
    echoes = [served.tokenizer.decode(it.tokens, skip_special_tokens=True) if echo else "" for it in prompts]
    usage = _Fields(fields.table("stream_options")).flag("include_usage")
    return Request(is_chat, prompts, sum(map(len, inputs)), echoes, fields.flag("stream"), usage)


@dataclass(frozen=True)
class _Fields:
    given: dict[str, Any]

    def number(self, key: str, default: float, low: float, high: float) -> float:
        expected = f"a number from {low:g} to {high:g}"
        return float(self._get(key, default, lambda it: type(it) in (int, float) and low <= it <= high, expected))

    def whole(self, key: str, default: int, low: int, high: int = 1 << 64) -> int:
        expected = f"a whole number from {low} " + (f"to {high}" if high < 1 << 64 else "up")
        return int(self._get(key, default, lambda it: type(it) is int and low <= it <= high, expected))

    def flag(self, key: str) -> bool:
        return bool(self._get(key, False, lambda it: it is None or type(it) is bool, "true or false"))

    def table(self, key: str) -> dict[str, Any]:
        return dict(self._get(key, {}, lambda it: isinstance(it, dict), "an object"))

    def _get(self, key: str, default: Any, valid: Callable[[Any], bool], expected: str) -> Any:
        if not valid(value := self.given.get(key, default)):
            raise Invalid(f"{key} is {json.dumps(value):.60}; it must be {expected}", key)
        return value


def _sampling(fields: _Fields, served: Served, is_chat: bool) -> Sampling:
    most = fields.whole("max_tokens", served.context if is_chat else _COMPLETION_TOKENS, 1)
    bias = _Fields(fields.table("logit_bias"))
    if not all(key.isdecimal() and len(key) < 10 and int(key) < served.vocabulary for key in bias.given):
        raise Invalid(f"the keys of logit_bias must be tokens, from 0 to {served.vocabulary - 1}", "logit_bias")
    return Sampling(
        max_tokens=fields.whole("max_completion_tokens", most, 1),
        temperature=fields.number("temperature", 1, 0, 2),
        seed=fields.whole("seed", random.getrandbits(63), -1 << 63),
        top_p=fields.number("top_p", 1, 0, 1),
        top_k=max(fields.whole("top_k", 0, -1), 0),
        repetition_penalty=fields.number("repetition_penalty", 1, 0.01, 100),
        frequency_penalty=fields.number("frequency_penalty", 0, -2, 2),
        presence_penalty=fields.number("presence_penalty", 0, -2, 2),
        logit_bias={int(key): bias.number(key, 0, -100, 100) for key in bias.given},
    )


def _conversation(written: object, served: Served) -> list[int]:
    try:
        return served.encode(_chat.render(served.tokenizer, _chat.messages(written), as_prompt=True), is_chat=True)
    except ValueError as error:
        raise Invalid(str(error), "messages") from None


def _prompts(written: Any, served: Served) -> list[list[int]]:
    def are_tokens(value: Any) -> bool:
        return isinstance(value, list) and all(type(it) is int and 0 <= it < served.vocabulary for it in value)

    prompts = written if isinstance(written, list) and not are_tokens(written) else [written]
    if not all(isinstance(prompt, str) or are_tokens(prompt) for prompt in prompts):
        raise Invalid(f"prompt must be text, a list of tokens below {served.vocabulary}, or a list of either", "prompt")
    return [served.encode(it) if isinstance(it, str) else it for it in prompts[: MAX_WAITING + 1]]


def _room(tokens: list[int], served: Served, param: str) -> int:
    if not tokens:
        raise Invalid("this model needs a prompt", param)
    if len(tokens) >= served.context:
        raise Invalid(
            f"This model's maximum context length is {served.context} tokens, reply included, "
            f"and this request has {len(tokens)}; shorten its {param}",
            param,
            "context_length_exceeded",
        )
    return served.context - len(tokens)


def _stop(written: Any) -> list[str]:
    stops = written if isinstance(written, list) else [written]
    if len(stops) > _MAX_STOPS or not all(isinstance(it, str) and len(it) <= _MAX_STOP_LENGTH for it in stops):
        raise Invalid(f"stop must be up to {_MAX_STOPS} texts, of up to {_MAX_STOP_LENGTH} characters", "stop")
    return [stop for stop in stops if stop]
