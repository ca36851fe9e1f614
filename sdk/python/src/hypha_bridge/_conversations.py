"""Conversations from tables, in the shapes that datasets give them."""

import ast
import json
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import _chat, _documents, _tables
from ._errors import HyphaError

_LISTS = ("messages", "conversations", "conversation")
_EXPECTED = (
    'it needs "messages", "conversations", "prompt" and "completion", or "instruction" and "output"; '
    "name other columns with --prompt and --completion"
)


@dataclass(frozen=True)
class Conversation:
    where: str
    messages: list[_chat.Message]
    answers: list[int]
    """The places of the messages that are to be learnt."""


@dataclass(frozen=True)
class Fields:
    """The names that a question and its answer may go by, the likeliest first."""

    prompts: tuple[str, ...] = ("prompt", "instruction", "question", "input")
    completions: tuple[str, ...] = ("completion", "output", "response", "answer")
    lists: tuple[str, ...] = _LISTS

    def fit(self, names: Collection[str]) -> bool:
        lists, prompts, completions = (
            any(name in names for name in kind) for kind in (self.lists, self.prompts, self.completions)
        )
        return lists or (prompts and completions)


def are_in(sources: Iterable[Path], encoding: str | None, *, for_chat: bool = True) -> bool:
    """Tell whether the first record of the first file is a conversation. One with text too is only for a chat model."""
    path, as_table = next(_documents.files(sources), (None, False))
    if path is None or not as_table:
        return False
    try:
        with closing(_documents.records(path, encoding, lambda names: Fields().fit(names) or "text" in names)) as rows:
            _, record = next(rows, ("", None))
    except _tables.NoHeader:
        return False
    names = _folded(record) if isinstance(record, dict) else {}
    if Fields().fit(names) and "text" in names:
        if not for_chat:
            return False
        print(f"note: {path} is read as conversations; for its plain text, give --text text", file=sys.stderr)
    return Fields().fit(names)


def read(sources: Iterable[Path], fields: Fields, encoding: str | None) -> Iterator[Conversation]:
    for path, as_table in _documents.files(sources):
        if not as_table:
            raise HyphaError(f"{path} is not a .json, .jsonl, .csv, .tsv or .parquet file; name only conversations")
        try:
            for place, record in _documents.records(path, encoding, fields.fit):
                where = f"{path}: {place}"
                try:
                    messages, answers = _parse(_folded(record) if isinstance(record, dict) else {}, fields)
                except ValueError as error:
                    raise HyphaError(f"{where}: {error}") from None
                yield Conversation(where, messages, [at for at in answers if messages[at]["content"].strip()])
        except _tables.NoHeader:
            raise HyphaError(f"{path}: no line names the columns of a conversation: {_EXPECTED}") from None


def _folded(record: Mapping[str, Any]) -> dict[str, Any]:
    return {_tables.fold(name): None if value != value else value for name, value in record.items()}  # NaN is a gap


def _parse(record: Mapping[str, Any], fields: Fields) -> tuple[list[_chat.Message], list[int]]:
    if not fields.fit(record):
        raise ValueError(f"it is not a conversation: {_EXPECTED}")
    listed = next((record[name] for name in fields.lists if record.get(name)), None)
    given, taught = ([], _decoded(listed)) if listed else _exchange(record, fields)
    if not isinstance(taught, list):
        raise ValueError('its messages are not a list, such as [{"role": "user", "content": "Hello"}]')
    if not taught:
        return [], []
    written = given + taught
    messages = [_with_unix_lines(message) for message in _chat.messages(written)]
    # In OpenAI's files, a weight of 0 marks an answer that is only there for what follows.
    answers = [
        at
        for at in range(len(given), len(written))
        if messages[at]["role"] == "assistant" and written[at].get("weight") != 0
    ]
    if (system := _text(record, "system") or _text(record, "system_prompt")) and messages[0]["role"] != "system":
        return [_with_unix_lines({"role": "system", "content": system}), *messages], [at + 1 for at in answers]
    return messages, answers


def _exchange(record: Mapping[str, Any], fields: Fields) -> tuple[list[Any], list[Any]]:
    """Return the messages of a record's question, and those of its answer."""
    asked, answered = (
        next((name for name in names if record.get(name) not in (None, "")), "")
        for names in (fields.prompts, fields.completions)
    )
    if not asked or not answered:
        return [], []
    if isinstance(record[asked], list):
        given = record[asked]
    else:
        # A user who has named the columns wants no others. A ready-made prompt may quote its own.
        others = [name for name in ("question", "input", "context") if fields.lists and name != answered]
        quoted = _text(record, asked) if asked == "prompt" else ""
        details = [name for name in others if name != asked and _text(record, name) not in quoted]
        question = "\n\n".join(filter(None, (_text(record, name) for name in (asked, *details))))
        given = [*_history(record), {"role": "user", "content": question}]
    if isinstance(record[answered], list):
        return given, record[answered]
    return given, [{"role": "assistant", "content": _text(record, answered)}]


def _history(record: Mapping[str, Any]) -> list[Any]:
    pairs = _decoded(record.get("history") or [])
    if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise ValueError('its "history" is not a list of [question, answer] pairs')
    roles = ("user", "assistant")
    return [{"role": role, "content": text} for pair in pairs for role, text in zip(roles, pair, strict=True)]


def _text(record: Mapping[str, Any], name: str) -> str:
    value = record.get(name)
    if type(value) in (int, float, bool):
        return json.dumps(value)
    if value is not None and not (isinstance(value, str) and _chat.is_whole(value)):
        raise ValueError(f'its "{name}" is not text')
    return value or ""


def _decoded(cell: Any) -> Any:
    """Undo the spelling of a list as text: JSON's, or Python's, which pandas writes."""
    if not isinstance(cell, str):
        return cell
    for decode in (json.loads, ast.literal_eval):
        try:
            return decode(cell.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return cell


def _with_unix_lines(message: _chat.Message) -> _chat.Message:
    return message | {"content": message["content"].replace("\r\n", "\n")}
