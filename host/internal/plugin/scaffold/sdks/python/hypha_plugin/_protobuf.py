"""As much of protobuf as plugin.proto needs."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

T = TypeVar("T")

_VARINT, _DOUBLE, _SIZED, _FLOAT = 0, 1, 2, 5
_EPOCH = datetime.fromtimestamp(0, timezone.utc)


def fields(data: bytes) -> Iterator[tuple[int, Any]]:
    """Yields each field's number, with an int or its bytes."""
    at = 0

    def varint() -> int:
        nonlocal at
        value = shift = 0
        while True:
            byte, at = data[at], at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value - (value >> 63 << 64)

    while at < len(data):
        number, form = divmod(varint(), 8)
        if form == _VARINT:
            yield number, varint()
        else:
            size = varint() if form == _SIZED else {_DOUBLE: 8, _FLOAT: 4}[form]
            at += size
            yield number, data[at - size : at]


@cache
def _types(message: Any) -> list[Any]:
    return list(get_type_hints(message).values())


def decode(message: type[T], data: bytes) -> T:
    """Fills in a dataclass, whose fields are numbered from 1."""
    found: dict[int, list[Any]] = {}
    for number, raw in fields(data):
        found.setdefault(number, []).append(raw)
    return message(*(_field(kind, found.get(i + 1, [])) for i, kind in enumerate(_types(message))))  # type: ignore[arg-type]


def _field(kind: Any, raws: list[Any]) -> Any:
    if get_origin(kind) is list:
        return [decode(get_args(kind)[0], raw) for raw in raws]
    if get_origin(kind) is dict:
        pairs = (dict(fields(raw)) for raw in raws)
        return {pair.get(1, b"").decode(): pair.get(2, b"").decode() for pair in pairs}
    raw = raws[-1] if raws else b""
    if kind in (int, bool):
        return kind(raw or 0)
    if kind is datetime:
        return _EPOCH + timedelta(microseconds=min(max(raw or 0, 0), 2**57))  # a peer may name any year
    if kind is timedelta:
        return timedelta(microseconds=(raw or 0) / 1000)
    if kind is float:
        return struct.unpack("<d", raw or bytes(8))[0]
    if kind is str:
        return raw.decode(errors="replace")
    return raw if kind is bytes else decode(kind, raw)


def put(number: int, value: int | float | str | bytes) -> bytes:
    """Encodes one field."""
    if isinstance(value, int):
        return _varint(number << 3 | _VARINT) + _varint(value % 2**64)
    if isinstance(value, float):
        return _varint(number << 3 | _DOUBLE) + struct.pack("<d", value)
    data = value.encode(errors="replace") if isinstance(value, str) else value
    return _varint(number << 3 | _SIZED) + _varint(len(data)) + data


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)
