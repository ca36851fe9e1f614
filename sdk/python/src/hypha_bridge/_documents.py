"""Text from files as people save them."""

import bz2
import codecs
import csv
import functools
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from . import _chat, _tables
from ._errors import HyphaError

_PIECE = 1 << 18  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WRONG = {
    rb"version https://git-lfs\.": "a Git LFS pointer, not the file itself; run git lfs pull in its repository",
    rb"/annex/objects/": "a git-annex pointer, not the file itself; run git annex get",
    rb"outs:\s+- (md5|hash|etag):": "a DVC pointer, not the file itself; run dvc pull",
    rb"(?i)([45]\d\d:? |entry )(not found|forbidden)\s*$|(<\?xml[^>]*>\s*)?<Error><Code>": (
        "a server's error message, saved in place of the file; download it again"
    ),
    rb"PK\x03\x04": "a ZIP archive or a workbook; unpack it, or save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it with zstd -d",
}
_PAGE = re.compile(rb"(?i)\s*<(!doctype\s+html|html)[\s>]")


def read(sources: Iterable[Path], key: str, encoding: str | None) -> Iterator[str | None]:
    """Yield the pieces of every file."""
    for path, as_table in files(sources):
        if not as_table and _extension(path) in _tables.ALL:
            _note(f"{path} is tokenized whole, as its folder is mostly plain text")
        yield from pieces(path, key if as_table else None, encoding)


def files(sources: Iterable[Path]) -> Iterator[tuple[Path, bool]]:
    """Yield files, and those in folders in order of name, less the hidden ones. Say whether each is a table."""
    for source in sources:
        if not source.is_dir():
            _check_head(source, may_be_page=_extension(source) not in (*_tables.ALL, ".txt"))
            yield source, _extension(source) in _tables.ALL
            continue
        paths = [
            path
            for path in sorted(source.rglob("*"))
            if path.is_file() and not any(part.startswith(".") for part in path.relative_to(source).parts)
        ]
        data = [path for path in paths if not _describes_data(path)]
        # A few tables among pages or code are text like the rest.
        of_tables = 2 * sum(_extension(path) in _tables.ALL for path in data) >= max(len(data), 1)
        tables = _tables.ALL if of_tables else (".jsonl", ".ndjson", *_tables.PARQUET)
        for path in paths:
            if of_tables and _describes_data(path):
                _note(f"left out {path}, which describes the data")
            else:
                _check_head(path, may_be_page=_extension(path) not in tables + (".txt",) * of_tables)
                yield path, _extension(path) in tables


def pieces(path: Path, key: str | None, encoding: str | None) -> Iterator[str | None]:
    """Yield the text of a file's documents in pieces of bounded size, and None after each document.

    A table's documents are under the key. Without one, the file is plain text.
    """
    with _explained(path):
        if key is None:
            with _open_text(path, encoding) as text:
                yield from _cut(text)
            return
        for document in _column(path, key, encoding):
            yield from _cut(io.StringIO(document, newline=None))


def records(path: Path, encoding: str | None, is_header: _tables.IsHeader) -> Generator[tuple[str, object], None, None]:
    extension = _extension(path)
    with _explained(path):
        if extension in _tables.PARQUET:
            with _open(path) as file:
                yield from _tables.from_parquet(file)
            return
        with _open_text(path, encoding) as text:
            yield from _tables.from_csv(text, is_header) if extension in _tables.CSV else _tables.from_json(text)


def _column(path: Path, key: str, encoding: str | None) -> Iterator[str]:
    advice = "name the one that holds the text with --text, or those of an exchange with --prompt and --completion"
    try:
        for place, record in records(path, encoding, lambda names: _tables.fold(key) in names):
            value = record.get(key, record.get(_tables.fold(key), 0)) if isinstance(record, dict) else 0
            if value is None or value != value:  # pandas writes NaN for a gap
                continue
            if not isinstance(value, str) or not _chat.is_whole(value):
                raise ValueError(f'{place} is not an object with text under "{key}"; of its keys, {advice}')
            yield value
    except _tables.NoHeader:
        raise ValueError(f'it has no column "{key}"; {advice}') from None


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, OSError, csv.Error, zlib.error, lzma.LZMAError) as error:
        advice = "; name its encoding with --encoding" if isinstance(error, UnicodeError) else ""
        advice = "; it is cut short, so fetch it again" if isinstance(error, EOFError) else advice
        raise HyphaError(f"{path}: {error}{advice}") from None


@functools.cache  # the first file is read twice: once to see what it holds
def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _extension(path: Path) -> str:
    """Return that of what a file holds, whether or not it is compressed."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def _describes_data(path: Path) -> bool:
    return path.name.lower().partition(".")[0] in ("readme", "license", "licence", "dataset_info", "dataset_infos")


def _check_head(path: Path, *, may_be_page: bool) -> None:
    with _explained(path), _open(path) as file:
        head = file.read(1024).removeprefix(codecs.BOM_UTF8)
        for pattern, what in _WRONG.items():
            if re.match(pattern, head):
                raise ValueError(f"it is {what}")
        if head.startswith(b"PAR1") and _extension(path) not in _tables.PARQUET:
            raise ValueError("it is Parquet; end its name with .parquet")
        if not may_be_page and _PAGE.match(head):
            raise ValueError("it is a web page, saved in place of the file; download it by its raw or direct link")


def _cut(text: IO[str]) -> Iterator[str | None]:
    """Cut before a space, where tokenizers start a new word anyway."""
    held, empty = "", True
    while more := text.read(_PIECE):
        if "\0" in more:
            raise ValueError("it is not text; name only text files, or tables in CSV, JSON or Parquet")
        held, empty = held + more, False
        if len(more) == _PIECE:
            at = len(held[: max(held.rfind(" "), 0)].rstrip()) or len(held)
            yield held[:at]
            held = held[at:]
    if held:
        yield held
    if not empty:
        yield None


def _open(path: Path) -> io.BufferedReader:
    """Go by the first bytes, since a failed download has the name of what it is not."""
    with path.open("rb") as file:
        head = file.read(10)
    for magic, unpack in _COMPRESSIONS.items():
        if head.startswith(magic) and (magic != b"BZh" or head.endswith(b"1AY&SY")):
            return io.BufferedReader(unpack(path))
    return path.open("rb")


def _open_text(path: Path, encoding: str | None) -> IO[str]:
    encoding = encoding or _encoding(path)
    return io.TextIOWrapper(_open(path), encoding)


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
            _note(f"{path} is not UTF-8, so it is read as Windows-1252")
            return "cp1252"
    return "latin-1" if head else "utf-8"  # a binary file must decode, to be refused as one
