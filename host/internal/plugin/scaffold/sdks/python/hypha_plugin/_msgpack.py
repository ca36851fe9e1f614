"""Decodes the values of DHT records, whoever wrote them."""

from __future__ import annotations

import io
import math
import struct
from typing import Any

_MAX_DEPTH = 64
_TUPLE = b"\x40"  # hivemind's extension, which holds an array
_CONSTANTS = {0xC0: None, 0xC2: False, 0xC3: True}
_NUMBERS = dict(enumerate("fdBHIQbhiq", 0xCA))
# What follows each other code is a length of this format, and then that much of a kind.
_SIZED = {
    **{0xC4 + i: (form, "text") for i, form in enumerate("BHI")},
    **{0xC7 + i: (form, "tuple") for i, form in enumerate("BHI")},
    **{0xD9 + i: (form, "text") for i, form in enumerate("BHI")},
    **{0xDC + i: (form, "list") for i, form in enumerate("HI")},
    **{0xDE + i: (form, "table") for i, form in enumerate("HI")},
}


class Reject(Exception):
    """Turns a record or a request down. Whoever sent it reads the reason."""

    @property
    def reason(self) -> str:
        return str(self)[:1000] or "no reason given"


def decode(data: bytes, depth: int = 0) -> Any:
    stream = io.BytesIO(data)
    value = _value(stream, depth)
    if stream.read(1):
        raise _malformed("more follows the first value")
    return value


def _malformed(why: str) -> Reject:
    return Reject(f"it is not MessagePack that JSON could hold: {why}")


def _take(stream: io.BytesIO, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise _malformed("it is cut short")
    return data


def _number(stream: io.BytesIO, form: str) -> Any:
    (number,) = struct.unpack(">" + form, _take(stream, struct.calcsize(">" + form)))
    if not math.isfinite(number):
        raise _malformed(f"it holds {number}")
    return number


def _value(stream: io.BytesIO, depth: int) -> Any:
    if depth > _MAX_DEPTH:
        raise _malformed(f"it is nested over {_MAX_DEPTH} deep")
    code = _number(stream, "B")
    if code < 0x80 or code >= 0xE0:
        return code - (code >> 7 << 8)
    if code in _CONSTANTS:
        return _CONSTANTS[code]
    if code in _NUMBERS:
        return _number(stream, _NUMBERS[code])
    if code in _SIZED:
        return _sized(stream, _SIZED[code][1], _number(stream, _SIZED[code][0]), depth)
    if code < 0xA0:
        return _sized(stream, "table" if code < 0x90 else "list", code & 0x0F, depth)
    if code < 0xC0:
        return _sized(stream, "text", code & 0x1F, depth)
    if code == 0xC1:
        raise _malformed("it holds the unused code 0xc1")
    return _sized(stream, "tuple", 1 << code - 0xD4, depth)


def _sized(stream: io.BytesIO, kind: str, size: int, depth: int) -> Any:
    if kind == "text":
        return _take(stream, size).decode(errors="replace")
    if kind == "list":
        return [_value(stream, depth + 1) for _ in range(size)]
    if kind == "tuple":
        if _take(stream, 1) != _TUPLE:
            raise _malformed("it holds an extension type")
        return decode(_take(stream, size), depth + 1)
    table: dict[str, Any] = {}
    for _ in range(size):
        if not isinstance(key := _value(stream, depth + 1), str) or key in table:
            raise _malformed("a map's keys are not distinct strings")
        table[key] = _value(stream, depth + 1)
    return table
