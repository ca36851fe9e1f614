"""One column of text from a table in CSV or JSON."""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from typing import IO

JSON = (".jsonl", ".ndjson", ".json")
CSV = (".csv", ".tsv", ".tab")

_CHUNK = 1 << 16  # characters
_MAX_RECORD = 1 << 28  # characters: a long book fits, and a quote left open is noticed
_TITLE_LINES = 20  # that may come before a header
_BETWEEN = re.compile(r"[\s,]*")


def column(text: IO[str], extension: str, key: str) -> Iterator[str]:
    """Yield the column's cells. A null is an empty one."""
    return _from_csv(text, key) if extension in CSV else _from_json(text, key)


def _from_json(text: IO[str], key: str) -> Iterator[str]:
    for line, record in _records(text):
        value = record.get(key, 0) if isinstance(record, dict) else 0
        if value is None or value != value:  # pandas writes NaN for a gap
            continue
        # JSON can spell half of a surrogate pair, which no tokenizer takes.
        if not isinstance(value, str) or re.search("[\ud800-\udfff]", value):
            raise ValueError(f'line {line} is not an object with text under "{key}"; name the key with --text')
        yield value


def _records(text: IO[str]) -> Iterator[tuple[int, object]]:
    """Yield values that follow one another, or are in one array, with the line that each starts on."""
    decode = json.JSONDecoder().raw_decode
    held, at, line, in_array = "", 0, 1, False
    while True:
        start = between.end() if (between := _BETWEEN.match(held, at)) else at
        line, at = line + held.count("\n", at, start), start
        if held.startswith("]" if in_array else "[", at):
            at, in_array = at + 1, not in_array
            continue
        try:
            record, end = decode(held, at)
        except RecursionError:
            raise ValueError(f"line {line} is nested too deeply") from None
        except json.JSONDecodeError as error:
            # The value may only be unfinished, unless a whole line follows the fault.
            faulty = "\n" in held[error.pos :] or len(held) - at > _MAX_RECORD
            if not faulty and (more := text.read(max(_CHUNK, len(held) - at))):
                held, at = held[at:] + more, 0
                continue
            if at == len(held) and not in_array:
                return
            advice = "correct it" if faulty else "if the file is cut short, fetch it again"
            raise ValueError(f"line {line} is not valid JSON; {advice}") from None
        yield line, record
        line, at = line + held.count("\n", at, end), end


def _fold(name: str) -> str:
    return " ".join(name.split()).casefold()


def _header(text: IO[str], key: str) -> tuple[int, str, list[str]]:
    """Read up to the first line that names the column, and return its number, separator and names."""
    for number, line in enumerate(itertools.islice(text, _TITLE_LINES), 1):
        for separator in sorted(",\t;|", key=line.count, reverse=True):
            names = [_fold(name) for name in next(csv.reader([line], delimiter=separator), [])]
            if _fold(key) in names:
                return number, separator, names
    raise ValueError(f'it has no column "{key}"; name the one that holds the text with --text')


def _from_csv(text: IO[str], key: str) -> Iterator[str]:
    csv.field_size_limit(_MAX_RECORD)
    above, separator, names = _header(text, key)
    index, needed = names.index(_fold(key)), max(i for i, name in enumerate(names) if name) + 1
    # A quote that is left open swallows this last line.
    rows = csv.reader(itertools.chain(text, ["\uffff"]), delimiter=separator)
    last = 0
    for cells in rows:
        line, last = above + last + 1, rows.line_num
        if cells == ["\uffff"]:
            return
        if cells and cells[-1].endswith("\uffff"):
            raise ValueError(f"line {line} opens a quote that is never closed; is the file cut short?")
        if not any(cell.strip() for cell in cells):
            continue
        if len(cells) < needed or any(cells[len(names) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, and the header has {needed}; "
                f"put text that holds {separator!r} in quotes"
            )
        yield cells[index]
