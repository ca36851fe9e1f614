"""The codecs of deltas and updates, which agree with Go's bit for bit.

Values are float32 [blocks, 256], and records are uint8 [blocks, width].
"""

import functools
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from .._errors import HyphaError

Floats = NDArray[np.float32]
Bytes = NDArray[np.uint8]

BLOCK = 256
_SIGN, _MAGNITUDE = np.uint32(0x80000000), np.uint32(0x7FFFFFFF)


class Codec(ABC):
    width: int
    lossy = True

    @abstractmethod
    def encode(self, x: Floats) -> Bytes: ...

    @abstractmethod
    def decode(self, records: Bytes) -> Floats: ...

    def encode_with_feedback(self, x: Floats) -> Bytes:
        """Encode x, and leave in it what is still to be sent."""
        records = self.encode(x)
        x -= self.decode(records)
        return records


class _Exact(Codec):
    width = 4 * BLOCK
    lossy = False

    def encode(self, x: Floats) -> Bytes:
        return x.view(np.uint8)

    def decode(self, records: Bytes) -> Floats:
        return records.view(np.float32)


class _BF16(Codec):
    width = 2 * BLOCK

    def encode(self, x: Floats) -> Bytes:
        bits = x.view(np.uint32)
        b = np.minimum(bits & _MAGNITUDE, np.uint32(0x7FC00000))  # a larger NaN would wrap round to zero
        b |= bits & _SIGN
        b += ((b >> 16) & 1) + 0x7FFF
        records: Bytes = (b >> 16).astype(np.uint16).view(np.uint8)
        return records

    def decode(self, records: Bytes) -> Floats:
        return (records.view(np.uint16).astype(np.uint32) << 16).view(np.float32)


class _Scaled(Codec):
    """A codec whose records start with a float32 scale."""

    def _records(self, scale: Floats, *fields: Bytes) -> Bytes:
        return np.concatenate([scale.view(np.uint8), *fields], axis=1)

    def _scale(self, records: Bytes) -> Floats:
        return records[:, :4].copy().view(np.float32)


class _Int8(_Scaled):
    width = 4 + BLOCK
    limit = np.float32(127)

    def encode(self, x: Floats) -> Bytes:
        scale = np.maximum(np.abs(x).max(axis=1, keepdims=True) / self.limit, np.float32(2.0**-126))
        q = x / scale
        return self._records(scale, self._pack(np.rint(q, out=q).astype(np.int8)))

    def decode(self, records: Bytes) -> Floats:
        x = self._unpack(records[:, 4:]).astype(np.float32)
        x *= self._scale(records)
        return x

    def _pack(self, q: NDArray[np.int8]) -> Bytes:
        return q.view(np.uint8)

    def _unpack(self, packed: Bytes) -> NDArray[np.int8]:
        return packed.view(np.int8)


class _Int4(_Int8):
    width = 4 + BLOCK // 2
    limit = np.float32(7)

    def _pack(self, q: NDArray[np.int8]) -> Bytes:
        nibbles = (q + 8).view(np.uint8)
        return nibbles[:, : BLOCK // 2] | nibbles[:, BLOCK // 2 :] * np.uint8(16)

    def _unpack(self, packed: Bytes) -> NDArray[np.int8]:
        return np.concatenate([packed & 15, packed >> 4], axis=1).view(np.int8) - np.int8(8)


class _TopK(_Scaled):
    def __init__(self, k: int) -> None:
        self.k, self.width = k, 4 + k + k // 8

    def encode(self, x: Floats) -> Bytes:
        # Each key ends with its position, so the keys alone need sorting.
        keys = x.view(np.uint32) & np.uint32(0x7FFFFF00)
        keys |= np.arange(BLOCK - 1, -1, -1, dtype=np.uint32)
        keys.sort(axis=1)
        positions = np.sort(~keys[:, -self.k :].astype(np.uint8), axis=1)
        chosen = np.take_along_axis(x, positions, axis=1)
        total = np.cumsum(np.abs(chosen), axis=1)[:, -1:]  # sum would add in pairs, and round otherwise than Go
        signs = np.packbits(np.signbit(chosen), axis=1, bitorder="little")
        return self._records(total / np.float32(self.k), positions, signs)

    def decode(self, records: Bytes) -> Floats:
        scale = self._scale(records)
        negative = np.unpackbits(records[:, 4 + self.k :], axis=1, bitorder="little")
        x = np.zeros((len(records), BLOCK), np.float32)
        np.put_along_axis(x, records[:, 4 : 4 + self.k], np.where(negative, -scale, scale), axis=1)
        return x


class _Picks(Codec):
    """Keeps the largest of every `2**bits` values."""

    runs = 16

    def __init__(self, bits: int, kept: float) -> None:
        self.bits, self.kept, self.picks = bits, np.float32(kept), BLOCK >> bits
        self.width = 4 + (1 + bits) * self.picks // 8

    def encode(self, x: Floats) -> Bytes:
        groups = x.reshape(len(x), self.picks, -1)
        keys = groups.view(np.uint32) & np.uint32(0x7FFFFFFC)
        best = functools.reduce(np.maximum, (keys[..., i] | np.uint32(3 - i) for i in range(1 << self.bits)))
        at = 3 - (best.astype(np.uint8) & 3)
        chosen = np.take_along_axis(groups, at[..., None], axis=2)[..., 0]
        sums = _in_turn(np.abs(chosen).reshape(len(x), self.runs, -1))
        heard = ~(sums < sums.max(axis=1, keepdims=True) / np.float32(4))
        count = heard.sum(axis=1).astype(np.float32) * np.float32(self.picks // self.runs)
        scale = (_in_turn(np.where(heard, sums, np.float32(0))) / count).view(np.uint32) >> 16
        planes = [heard, np.signbit(chosen), *(at >> bit & 1 for bit in range(self.bits))]
        packed = np.packbits(np.concatenate(planes, axis=1), axis=1, bitorder="little")
        return np.concatenate([scale.astype(np.uint16)[:, None].view(np.uint8), packed], axis=1)

    def decode(self, records: Bytes) -> Floats:
        scale = records[:, :2].copy().view(np.uint16).astype(np.uint32) << 16
        flags = np.unpackbits(records[:, 2:], axis=1, bitorder="little")
        negative, *places = np.split(flags[:, self.runs :], 1 + self.bits, axis=1)
        heard = np.repeat(flags[:, : self.runs], self.picks // self.runs, axis=1)
        at = functools.reduce(np.add, (place << bit for bit, place in enumerate(places)))
        x = np.zeros((len(records), self.picks, 1 << self.bits), np.uint32)
        np.put_along_axis(x, at[..., None], ((scale ^ negative.astype(np.uint32) << 31) * heard)[..., None], axis=2)
        return x.view(np.float32).reshape(-1, BLOCK)

    def encode_with_feedback(self, x: Floats) -> Bytes:
        records = super().encode_with_feedback(x)
        x *= self.kept
        return records


def _in_turn(x: Floats) -> Floats:
    """Sum the last axis from left to right, which rounds as Go does."""
    return functools.reduce(np.add, (x[..., i] for i in range(x.shape[-1])))


def named(name: str) -> tuple[Codec, Codec]:
    """Return the codecs of deltas and of updates that a job file's name stands for."""
    if name == "topk":
        return _TopK(16), _TopK(32)
    if name == "topk/2":
        return _Picks(2, 0.5), _Picks(1, 0.25)
    codec = {"none": _Exact(), "bf16": _BF16(), "int8": _Int8(), "int4": _Int4()}.get(name)
    if codec is None:
        raise HyphaError(f'this hypha_bridge has no codec "{name}"; install the version that came with hypha')
    return codec, codec
