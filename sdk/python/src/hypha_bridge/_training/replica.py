"""A trainer's copy of the global weights, tied to its model."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from .._orders import Training
from .._tensorfile import FormatError, Info, Part, raw
from . import codecs, forms
from .codecs import BLOCK, Bytes, Floats
from .layout import EXCHANGED, Extent, Layout, Overlap, cut
from .model import Kind, Model, Tensor, chunks

_CARRIED = (Kind.BUFFER, Kind.COUNTER)


class Replica:
    """Holds two float32 copies of the weights in memory. Whatever else is as large waits in a file in `folder`."""

    def __init__(self, model: Model, training: Training, folder: str) -> None:
        self._model = model
        self._layout = Layout(model.tensors, training.fragments, training.stripes)
        self._codec = training.codec
        self._deltas, self._updates = codecs.named(training.codec)
        self._global: dict[Kind, NDArray[Any]] = {
            kind: np.zeros(len(span), np.uint8 if kind is Kind.COUNTER else np.float32)
            for kind, span in self._layout.whole.items()
        }
        weights = len(self._global[Kind.WEIGHT])
        self._anchor = np.zeros(weights, np.float32)  # the local weights, less the progress not yet sent
        residual = Info("residual", "F32", (weights if self._deltas.lossy else 0,))
        self._residual = Part(residual, tempfile.TemporaryFile(dir=folder), 0)  # noqa: SIM115
        self._aside = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        self._aside.close()
        self._residual.file.close()

    def load_base(self, base: Mapping[Tensor, Part]) -> None:
        for kind, vector in self._layout.vectors.items():
            self._global[kind][vector.length :] = 0
            for overlap in vector.overlaps(self._layout.whole[kind]):
                base[overlap.tensor].read(self._global_of(overlap))

    def load_stripes(self, version: int, files: Sequence[IO[bytes]]) -> None:
        for stripe, file in self._stripes(files):
            parts = forms.saved_stripe(self._layout, version, stripe).open(file)
            for name, values, at in self._saved(stripe):
                parts[name].read(values, at)

    def follow(self, training: Training) -> None:
        """Take in what may change in the course of a run."""
        self._layout.stripes = training.stripes
        if training.codec != self._codec:
            self._codec, (self._deltas, self._updates) = training.codec, codecs.named(training.codec)

    def write_stripe(self, file: IO[bytes], version: int, stripe: int) -> None:
        parts = forms.saved_stripe(self._layout, version, stripe).begin(file)
        for name, values, at in self._saved(stripe):
            parts[name].write(values, at)

    def _saved(self, stripe: int) -> Iterator[tuple[str, NDArray[Any], int]]:
        """Yield each run of a stripe's global values, with its tensor and its place there in a saved stripe."""
        for kind in EXCHANGED:
            at = 0
            for fragment in range(self._layout.fragments):
                values = cut(self._global[kind], self._layout.piece(fragment, stripe)[kind])
                yield forms.PARTS[kind], values, at
                at += values.nbytes

    def rewind(self) -> None:
        """Return the model to the global values, and forget its progress."""
        for run in self._runs(self._layout.whole, EXCHANGED):
            held = self._model.write(run.tensor, run.in_tensor, self._global_of(run))
            if run.tensor.kind is Kind.WEIGHT:
                cut(self._anchor, run.in_vector)[:] = held
        self._residual.file.truncate(0)
        self._residual.file.truncate(self._residual.info.size)  # which fills it with zeros

    def has_progress(self) -> bool:
        """Report whether any weight has changed since it was last sent."""
        return any(
            not np.array_equal(self._model.read(run.tensor, run.in_tensor), cut(self._anchor, run.in_vector))
            for run in self._runs(self._layout.whole, [Kind.WEIGHT])
        )

    def set_aside(self) -> None:
        """Keep the local values on disk, in place of any that are there."""
        self._aside.seek(0)
        for run in self._runs(self._layout.whole, EXCHANGED):
            self._aside.write(raw(self._model.read(run.tensor, run.in_tensor)).data)

    def take_back(self) -> None:
        self._aside.seek(0)
        for run in self._runs(self._layout.whole, EXCHANGED):
            values = np.empty_like(self._global_of(run))
            self._aside.readinto(raw(values).data)
            self._model.write(run.tensor, run.in_tensor, values)
        self._aside.truncate(0)

    @contextlib.contextmanager
    def showing_global(self) -> Iterator[None]:
        """Put the global values in the model for a while.

        The local ones wait on disk. Swapping the two would round the global
        ones if the model is narrower than float32.
        """
        self.set_aside()
        for run in self._runs(self._layout.whole, EXCHANGED):
            self._model.write(run.tensor, run.in_tensor, self._global_of(run))
        yield
        self.take_back()

    # A diverged model's NaN must reach the aggregator, which names its tensor.
    @np.errstate(all="ignore")
    def write_delta(self, file: IO[bytes], turn: int, stripe: int) -> None:
        """Write the progress on one piece, which then counts as sent."""
        piece = self._layout.piece(turn, stripe)
        parts = forms.delta(piece, self._codec, self._deltas, turn, stripe).begin(file)
        at = 0
        for span in chunks(piece[Kind.WEIGHT]):
            records = self._encode(self._take_progress(span).reshape(-1, BLOCK), span)
            parts["weights"].write(records, at)
            at += records.nbytes
        for kind in _CARRIED:
            values = np.zeros(len(piece[kind]), self._global[kind].dtype)
            for run in self._runs(piece, [kind]):
                start = run.in_vector.start - piece[kind].start
                values[start : start + len(run.in_vector)] = self._model.read(run.tensor, run.in_tensor)
            parts[forms.PARTS[kind]].write(values)

    def apply_update(self, turn: int, files: Sequence[IO[bytes]]) -> None:
        """Go to the next version. After a `FormatError` the global values are not to be trusted."""
        for stripe, file in self._stripes(files):
            try:
                self._apply_piece(file, turn, stripe)
            except FormatError as error:
                raise FormatError(f"stripe {stripe} of the update of turn {turn}: {error}") from None

    @np.errstate(all="ignore")
    def _apply_piece(self, file: IO[bytes], turn: int, stripe: int) -> None:
        piece = self._layout.piece(turn, stripe)
        parts = forms.update(piece, self._codec, self._updates, turn, stripe).open(file)
        digest, at = blake3(), 0
        for span in chunks(piece[Kind.WEIGHT]):
            weights = cut(self._global[Kind.WEIGHT], span)
            if self._updates.lossy:
                records = np.empty((len(span) // BLOCK, self._updates.width), np.uint8)
                parts["weights"].read(records, at)
                weights += self._updates.decode(records).reshape(-1)
            else:
                parts["weights"].read(weights, at)
            at += len(span) // BLOCK * self._updates.width
            digest.update(raw(weights).data)
            self._rebase(span)
        for kind in _CARRIED:
            values = cut(self._global[kind], piece[kind])
            parts[forms.PARTS[kind]].read(values)
            digest.update(raw(values).data)
        expected = np.empty(32, np.uint8)
        parts["digest"].read(expected)
        if digest.digest() != expected.tobytes():
            raise FormatError("the weights that it leads to differ from the aggregator's")
        for run in self._runs(piece, _CARRIED):
            self._model.write(run.tensor, run.in_tensor, self._global_of(run))

    def _encode(self, progress: Floats, span: range) -> Bytes:
        """Encode progress with what the codec has lost of that span so far."""
        if not self._deltas.lossy:
            return self._deltas.encode(progress)
        if self._codec.startswith("topk"):
            # What is not sent stays progress, and so stays in the local weights.
            # Otherwise the trainer would learn it again, and in the end send it twice.
            records = self._deltas.encode_with_feedback(progress)
            cut(self._anchor, span)[:] -= progress.reshape(-1)
            return records
        x, at = np.empty_like(progress), span.start * progress.itemsize
        self._residual.read(x, at)
        x += progress
        records = self._deltas.encode_with_feedback(x)
        self._residual.write(x, at)
        return records

    def _take_progress(self, span: range) -> Floats:
        progress = np.zeros(len(span), np.float32)
        for tensor, in_tensor, in_vector in self._layout.vectors[Kind.WEIGHT].overlaps(span):
            local, anchor = self._model.read(tensor, in_tensor), cut(self._anchor, in_vector)
            np.subtract(local, anchor, out=progress[in_vector.start - span.start :][: len(local)])
            anchor[:] = local
        return progress

    def _rebase(self, span: range) -> None:
        """Move the unsent progress on top of the global weights."""
        for run in self._layout.vectors[Kind.WEIGHT].overlaps(span):
            anchor, weights = cut(self._anchor, run.in_vector), self._global_of(run)
            progress = self._model.read(run.tensor, run.in_tensor) - anchor
            local = weights + progress
            held = self._model.write(run.tensor, run.in_tensor, local)
            # What a narrow type rounds away is not progress. Sent as such, it
            # would undo every update that is smaller than the type's step.
            anchor[:] = weights if held is local else held - progress

    def _runs(self, extent: Extent, kinds: Iterable[Kind]) -> Iterator[Overlap]:
        """Cut an extent into runs that each lie in one tensor, and are no longer than a chunk."""
        for kind in kinds:
            for tensor, in_tensor, in_vector in self._layout.vectors[kind].overlaps(extent[kind]):
                for spans in zip(chunks(in_tensor), chunks(in_vector), strict=True):
                    yield Overlap(tensor, *spans)

    def _global_of(self, overlap: Overlap) -> NDArray[Any]:
        return cut(self._global[overlap.tensor.kind], overlap.in_vector)

    def _stripes(self, files: Sequence[IO[bytes]]) -> Iterable[tuple[int, IO[bytes]]]:
        if len(files) != self._layout.stripes:
            raise FormatError(f"the weights come in {len(files)} stripes, and the job has {self._layout.stripes}")
        return enumerate(files)
