"""Text from files as people save them."""

import codecs
import gzip
import io
import json
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from ._errors import HyphaError

_PIECE = 1 << 18  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def files(sources: Iterable[Path]) -> Iterator[Path]:
    """List files, and those in folders in order of name, less the hidden ones."""
    for source in sources:
        if not source.is_dir():
            yield source
            continue
        for path in sorted(source.rglob("*")):
            if path.is_file() and not any(part.startswith(".") for part in path.relative_to(source).parts):
                yield path


def pieces(path: Path, key: str, encoding: str | None) -> Iterator[str | None]:
    """Yield the text of a file's documents in pieces of bounded size, and None after each document."""
    try:
        with io.TextIOWrapper(_open(path), encoding or _encoding(path)) as text:
            if not path.name.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson")):
                yield from _cut(text)
                return
            for number, line in enumerate(text, 1):
                if line.strip():
                    yield from _cut(io.StringIO(_field(line, key, number), newline=None))
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        advice = "; name its encoding with --encoding" if isinstance(error, UnicodeError) else ""
        raise HyphaError(f"{path}: {error}{advice}") from None


def _cut(text: IO[str]) -> Iterator[str | None]:
    """Cut before a space, where tokenizers start a new word anyway."""
    held, empty = "", True
    while more := text.read(_PIECE):
        if "\0" in more:
            raise ValueError("it is not text; name only text files, or JSON Lines")
        held, empty = held + more, False
        if len(more) == _PIECE:
            at = len(held[: max(held.rfind(" "), 0)].rstrip()) or len(held)
            yield held[:at]
            held = held[at:]
    if held:
        yield held
    if not empty:
        yield None


def _field(line: str, key: str, number: int) -> str:
    try:
        value = json.loads(line)[key]
        value.encode()  # JSON can spell half of a surrogate pair, which no tokenizer takes
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ValueError(f'line {number} is not an object with text under "{key}"; name the key with --text') from None
    return str(value)


def _open(path: Path) -> io.BufferedReader | gzip.GzipFile:
    return gzip.GzipFile(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _encoding(path: Path) -> str:
    with _open(path) as file:
        head = file.read(1 << 16)
        for mark, name in _MARKS.items():
            if head.startswith(mark):
                return name
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) // 4 and min(even, odd) <= len(head) // 100:
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head and b"\0" not in head:
                decoder.decode(head)
                head = file.read(1 << 20)
        except UnicodeDecodeError:
            print(f"note: {path} is not UTF-8, so it is read as Windows-1252", file=sys.stderr)
            return "cp1252"
    return "latin-1" if head else "utf-8"  # a binary file must decode, to be refused as one
