"""Messages, and the text that a chat template makes of them: the same in training as in serving."""

import re
from typing import Any

Message = dict[str, str]
"""Its "role" is "system", "user" or "assistant", and its "content" is text."""

PLAIN_TEMPLATE = (
    "{{ bos_token or '' }}{% for message in messages %}"
    "{{ message.role | capitalize }}{{ ':\\n' }}{{ message.content }}"
    "{{ eos_token if message.role == 'assistant' and eos_token else '' }}{{ '\\n' }}"
    "{% endfor %}{{ 'Assistant:\\n' if add_generation_prompt else '' }}"
)
"""For a model that has no template of its own."""

_ROLES = {
    **dict.fromkeys(["system", "developer"], "system"),
    **dict.fromkeys(["user", "human"], "user"),
    **dict.fromkeys(["assistant", "gpt", "chatgpt", "bot", "model"], "assistant"),
}
_TOOL_ROLES = ("tool", "function", "function_call", "observation")


def messages(written: object) -> list[Message]:
    """Read messages as OpenAI or ShareGPT writes them, or raise ValueError."""
    if not isinstance(written, list) or not written:
        raise ValueError('the messages must be a list, such as [{"role": "user", "content": "Hello"}]')
    read = []
    for number, message in enumerate(written, 1):
        try:
            read.append(_message(message))
        except ValueError as error:
            raise ValueError(f"message {number} {error}") from None
    return read


def _message(written: object) -> Message:
    role = (written.get("role") or written.get("from")) if isinstance(written, dict) else None
    if not isinstance(written, dict) or not isinstance(role, str):
        raise ValueError('has no "role"')
    role = role.strip().lower()
    if role in _TOOL_ROLES or written.get("tool_calls") or written.get("function_call"):
        raise ValueError("is a tool's call or result, and only plain messages are supported")
    if role not in _ROLES:
        raise ValueError(f"has the role {role!r:.40}; use system, user or assistant")
    content = written.get("value") if written.get("content") is None else written["content"]
    if isinstance(content, list):
        if not all(isinstance(part, dict) and isinstance(part.get("text"), str) for part in content):
            raise ValueError("has a part that is not text")
        content = "\n".join(part["text"] for part in content)
    if not isinstance(content, str):
        raise ValueError('has no text under "content"')
    if not is_whole(content):
        raise ValueError("holds half of a character, a lone surrogate")
    return {"role": _ROLES[role], "content": content}


def is_whole(text: str) -> bool:
    """JSON can spell half of a surrogate pair, which no tokenizer takes."""
    return not re.search("[\ud800-\udfff]", text)


def render(tokenizer: Any, conversation: list[Message], *, as_prompt: bool) -> str:
    """Return the text that the model reads, or raise ValueError. A prompt ends where the next answer begins."""
    template = None if tokenizer.chat_template else PLAIN_TEMPLATE
    try:
        text: str = tokenizer.apply_chat_template(
            conversation, chat_template=template, add_generation_prompt=as_prompt, tokenize=False
        )
    except Exception as error:  # a template may raise anything
        raise ValueError(f"the model's chat template refuses these messages: {error!s:.300}") from None
    return text
