"""Text from files as people save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from . import _tables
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
    rb"PAR1": "Parquet; save its text as JSON Lines or CSV",
    rb"PK\x03\x04": "a ZIP archive or a workbook; unpack it, or save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it with zstd -d",
}
_PAGE = re.compile(rb"(?i)\s*<(!doctype\s+html|html)[\s>]")


def read(sources: Iterable[Path], key: str, encoding: str | None) -> Iterator[str | None]:
    """Yield the pieces of files, and of those in folders in order of name, less the hidden ones."""
    for source in sources:
        if not source.is_dir():
            yield from pieces(source, key, encoding)
            continue
        paths = [
            path
            for path in sorted(source.rglob("*"))
            if path.is_file() and not any(part.startswith(".") for part in path.relative_to(source).parts)
        ]
        data = [path for path in paths if not _describes_data(path)]
        # A few tables among pages or code are text like the rest.
        of_tables = 2 * sum(_extension(path) in _tables.JSON + _tables.CSV for path in data) >= max(len(data), 1)
        for path in paths:
            if of_tables and _describes_data(path):
                print(f"note: left out {path}, which describes the data", file=sys.stderr)
            elif of_tables or _extension(path) in (".jsonl", ".ndjson"):
                yield from pieces(path, key, encoding)
            else:
                if _extension(path) in _tables.JSON + _tables.CSV:
                    print(f"note: {path} is tokenized whole, as its folder is mostly plain text", file=sys.stderr)
                yield from pieces(path, None, encoding)


def pieces(path: Path, key: str | None, encoding: str | None) -> Iterator[str | None]:
    """Yield the text of a file's documents in pieces of bounded size, and None after each document.

    A table's documents are under the key. Without one, any file is plain text.
    """
    try:
        extension = _extension(path)
        is_table = extension in _tables.JSON + _tables.CSV
        _check_head(path, may_be_page=key is None or not (is_table or extension == ".txt"))
        with io.TextIOWrapper(_open(path), encoding or _encoding(path)) as text:
            if key is None or not is_table:
                yield from _cut(text)
                return
            for document in _tables.column(text, extension, key):
                yield from _cut(io.StringIO(document, newline=None))
    except (ValueError, EOFError, OSError, csv.Error, zlib.error, lzma.LZMAError) as error:
        advice = "; name its encoding with --encoding" if isinstance(error, UnicodeError) else ""
        advice = "; it is cut short, so fetch it again" if isinstance(error, EOFError) else advice
        raise HyphaError(f"{path}: {error}{advice}") from None


def _extension(path: Path) -> str:
    """Return that of what a file holds, whether or not it is compressed."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def _describes_data(path: Path) -> bool:
    return path.name.lower().partition(".")[0] in ("readme", "license", "licence", "dataset_info", "dataset_infos")


def _check_head(path: Path, *, may_be_page: bool) -> None:
    with _open(path) as file:
        head = file.read(1024).removeprefix(codecs.BOM_UTF8)
    for pattern, what in _WRONG.items():
        if re.match(pattern, head):
            raise ValueError(f"it is {what}")
    if not may_be_page and _PAGE.match(head):
        raise ValueError("it is a web page, saved in place of the file; download it by its raw or direct link")


def _cut(text: IO[str]) -> Iterator[str | None]:
    """Cut before a space, where tokenizers start a new word anyway."""
    held, empty = "", True
    while more := text.read(_PIECE):
        if "\0" in more:
            raise ValueError("it is not text; name only text files, or tables in CSV or JSON")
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
