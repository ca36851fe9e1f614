"""SafeTensors files, read and written a part at a time.

The safetensors package moves whole tensors, which would cost a trainer another
copy of its weights.
"""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._errors import HyphaError

_MAX_HEADER = 100_000_000
_DTYPES_BY_BITS = {
    4: "F4",
    6: "F6_E2M3 F6_E3M2",
    8: "BOOL U8 I8 F8_E5M2 F8_E4M3 F8_E8M0 F8_E4M3FNUZ F8_E5M2FNUZ",
    16: "I16 U16 F16 BF16",
    32: "I32 U32 F32",
    64: "C64 F64 I64 U64",
}
_BITS = {dtype: bits for bits, dtypes in _DTYPES_BY_BITS.items() for dtype in dtypes.split()}


class FormatError(HyphaError):
    """A file is not what it should be."""


class Info(NamedTuple):
    name: str
    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The tensor's bytes."""
        return math.prod(self.shape) * _BITS[self.dtype] // 8

    def __str__(self) -> str:
        return f"{self.dtype} {list(self.shape)}"


@dataclass(frozen=True)
class Part:
    """One tensor in an open file. Positions count its bytes."""

    info: Info
    file: IO[bytes]
    offset: int

    def read(self, into: NDArray[Any], at: int = 0) -> None:
        self.file.seek(self.offset + at)
        if self.file.readinto(raw(into).data) != into.nbytes:  # type: ignore[attr-defined]
            raise FormatError(f'it ends inside tensor "{self.info.name}"')

    def write(self, values: NDArray[Any], at: int = 0) -> None:
        self.file.seek(self.offset + at)
        self.file.write(raw(values).data)


def raw(values: NDArray[Any]) -> NDArray[np.uint8]:
    """View a contiguous array as bytes."""
    return values.reshape(-1).view(np.uint8)


def begin(file: IO[bytes], tensors: Iterable[Info], metadata: Mapping[str, str]) -> dict[str, Part]:
    """Write a header. The caller fills every part."""
    header: dict[str, Any] = {"__metadata__": dict(metadata)}
    starts, end = {}, 0
    for info in sorted(tensors, key=lambda info: -_BITS[info.dtype]):  # the widest first, so that all are aligned
        header[info.name] = {"dtype": info.dtype, "shape": info.shape, "data_offsets": [end, end + info.size]}
        starts[info], end = end, end + info.size
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    return {info.name: Part(info, file, 8 + len(text) + start) for info, start in starts.items()}


def parse(file: IO[bytes], max_header: int = _MAX_HEADER, size: int = 0) -> tuple[dict[str, str], dict[str, Part]]:
    """Return a file's metadata and tensors, which are checked to fill it exactly.

    Give the `size` of the whole if the file may hold only its header.
    """
    size = size or file.seek(0, 2)
    file.seek(0)
    length = int.from_bytes(file.read(8), "little")
    if length > min(max_header, size - 8):
        raise FormatError(f"it does not start with a SafeTensors header of at most {max_header} bytes")
    try:
        header = json.loads(file.read(length))
        metadata = {key: str(value) for key, value in (header.pop("__metadata__", None) or {}).items()}
        placed = sorted(_entry(name, entry) for name, entry in header.items())
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise FormatError(f"its SafeTensors header is malformed: {error!r:.200}") from None
    parts, at = {}, 0
    for start, end, info in placed:
        if start != at:
            raise FormatError(f'there is a hole or an overlap before tensor "{info.name:.100}"')
        parts[info.name], at = Part(info, file, 8 + length + start), end
    if 8 + length + at != size:
        raise FormatError(f"it has {size} bytes, and its header describes {8 + length + at}")
    return metadata, parts


def _entry(name: str, entry: Mapping[str, Any]) -> tuple[int, int, Info]:
    info = Info(name, entry["dtype"], tuple(entry["shape"]))
    start, end = entry["data_offsets"]
    numbers = (start, end, *info.shape)
    if len(info.shape) > 64 or any(type(n) is not int or n < 0 for n in numbers) or end - start != info.size:
        raise ValueError(f"the shape and the offsets of {name} disagree")
    return start, end, info
