"""Dataclasses from the host's JSON."""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def decode(kind: type[T], value: Any) -> T:
    """Build a dataclass. Unknown keys, which a newer host may add, are ignored."""
    record: T = _decoder(kind)(value)  # type: ignore[arg-type]
    return record


@functools.cache
def _decoder(kind: Any) -> Callable[[Any], Any]:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _decoder(arguments[0])  # "X | None", and a null never gets this far
    if origin is tuple:
        item = _decoder(arguments[0])
        return lambda values: tuple(map(item, values))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = {name: _decoder(hint) for name, hint in typing.get_type_hints(kind).items()}
        return lambda table: kind(**{k: fields[k](v) for k, v in table.items() if k in fields and v is not None})
    return lambda value: value
