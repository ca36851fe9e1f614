"""The headers that a job's files must have.

Writer and reader each derive them from the layout, so a reader believes
nothing that a file says.
"""

from dataclasses import dataclass
from typing import IO

from .. import _tensorfile
from .._tensorfile import FormatError, Info, Part
from .codecs import BLOCK, Codec
from .layout import EXCHANGED, Extent, Layout
from .model import Kind

_MAX_HEADER = 4096

PARTS = {Kind.WEIGHT: "weights", Kind.BUFFER: "buffers", Kind.COUNTER: "counters"}


@dataclass(frozen=True)
class Form:
    metadata: dict[str, str]
    tensors: list[Info]

    def begin(self, file: IO[bytes]) -> dict[str, Part]:
        return _tensorfile.begin(file, self.tensors, self.metadata)

    def open(self, file: IO[bytes]) -> dict[str, Part]:
        metadata, parts = _tensorfile.parse(file, _MAX_HEADER)
        for key, want in self.metadata.items():
            if metadata.get(key) != want:
                raise FormatError(f"its {key} is {metadata.get(key)!r:.40}, not {want!r}")
        for info in self.tensors:
            if info.name not in parts:
                raise FormatError(f'it has no tensor "{info.name}"')
            if parts[info.name].info != info:
                raise FormatError(f'tensor "{info.name}" is {parts[info.name].info}, not {info}')
        if extra := parts.keys() - {info.name for info in self.tensors}:
            raise FormatError(f"tensor {min(extra)!r:.100} does not belong in it")
        return parts


def delta(piece: Extent, name: str, codec: Codec, turn: int, stripe: int) -> Form:
    return Form(
        {"format": "hypha.delta/1", "codec": name, "turn": str(turn), "stripe": str(stripe)},
        [
            Info("weights", "U8", (len(piece[Kind.WEIGHT]) // BLOCK, codec.width)),
            Info("buffers", "F32", (len(piece[Kind.BUFFER]),)),
            Info("counters", "U8", (len(piece[Kind.COUNTER]),)),
        ],
    )


def update(piece: Extent, name: str, codec: Codec, turn: int, stripe: int) -> Form:
    form = delta(piece, name, codec, turn, stripe)
    return Form({**form.metadata, "format": "hypha.update/1"}, [*form.tensors, Info("digest", "U8", (32,))])


def saved_stripe(layout: Layout, version: int, stripe: int) -> Form:
    def joined(kind: Kind) -> Info:
        length = sum(len(layout.piece(fragment, stripe)[kind]) for fragment in range(layout.fragments))
        return Info(PARTS[kind], "U8" if kind is Kind.COUNTER else "F32", (length,))

    metadata = {"format": "hypha.stripe/1", "version": str(version), "stripe": str(stripe)}
    return Form(metadata, [joined(kind) for kind in EXCHANGED])
