"""The records of a table in CSV, JSON or Parquet."""

import csv
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator
from typing import IO

from ._errors import require

JSON = (".jsonl", ".ndjson", ".json")
CSV = (".csv", ".tsv", ".tab")
PARQUET = (".parquet", ".pq")
ALL = JSON + CSV + PARQUET

Records = Iterator[tuple[str, object]]
"""Each with its place in the file, such as "line 7"."""

IsHeader = Callable[[Collection[str]], bool]
"""Tells whether some folded names are those of the wanted columns."""

_CHUNK = 1 << 16  # characters
_MAX_RECORD = 1 << 28  # characters: a long book fits, and a quote left open is noticed
_TITLE_LINES = 20  # that may come before a header
_PARQUET_ROWS = 256  # read at once
_BETWEEN = re.compile(r"[\s,]*")


class NoHeader(Exception):
    """No line at the top of a CSV file names the wanted columns."""


def from_parquet(file: IO[bytes]) -> Records:
    require("transformers", "pyarrow")
    import pyarrow.parquet

    try:
        batches = pyarrow.parquet.ParquetFile(file).iter_batches(_PARQUET_ROWS)
        for number, record in enumerate(itertools.chain.from_iterable(batch.to_pylist() for batch in batches), 1):
            yield f"row {number}", record
    except pyarrow.ArrowException as error:
        raise ValueError(f"it cannot be read as Parquet; if it is cut short, fetch it again ({error})") from None


def from_json(text: IO[str]) -> Records:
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
        yield f"line {line}", record
        line, at = line + held.count("\n", at, end), end


def fold(name: str) -> str:
    return " ".join(name.split()).casefold()


def _header(text: IO[str], is_header: IsHeader) -> tuple[int, str, list[str]]:
    """Read up to the first line that names the columns, and return its number, separator and names."""
    for number, line in enumerate(itertools.islice(text, _TITLE_LINES), 1):
        for separator in sorted(",\t;|", key=line.count, reverse=True):
            names = [fold(name) for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
            if is_header(names):
                return number, separator, names
    raise NoHeader


def from_csv(text: IO[str], is_header: IsHeader) -> Records:
    """Yield rows by their columns' folded names. Of two columns with one name, the first counts."""
    csv.field_size_limit(_MAX_RECORD)
    above, separator, names = _header(text, is_header)
    needed = max(i for i, name in enumerate(names) if name) + 1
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
        yield f"line {line}", dict(reversed(list(zip(names, cells, strict=False))))
