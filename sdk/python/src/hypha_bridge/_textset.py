"""Writes tokens as a dataset, in the stored format of docs/data.md. A dataset appears only when it is complete."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from . import _tensorfile
from ._errors import HyphaError
from ._folders import staged

MASKED = -100
"""The label of a token that is not to be predicted."""

_SLICE_BYTES = 4 << 20

_Take = Callable[[NDArray[Any]], dict[str, NDArray[Any]]]
"""Returns the tensors of the rows with the given numbers."""


class Example(NamedTuple):
    tokens: Sequence[int]
    labels: Sequence[int]


def write(
    out: Path, tokens: Iterable[Sequence[int]], *, context: int, holdout: float, seed: int, vocabulary: int
) -> tuple[int, int]:
    """Cut tokens into shuffled rows, and return how many are for training and for testing."""
    with staged(out) as folder:
        spool = folder.with_name("tokens")
        with spool.open("wb") as file:
            total = sum(file.write(np.asarray(run, np.int32).data) for run in tokens) // 4
        train, test = _split(total // context, holdout, seed)
        if not len(train):
            raise HyphaError(f"the text has {total} tokens, too few for rows of {context}; lower --context")
        rows = np.memmap(spool, np.int32, "r", shape=(total // context, context))
        _store(folder, lambda numbers: {"input_ids": rows[numbers]}, train, test, vocabulary)
    return len(train), len(test)


def write_examples(
    out: Path, groups: Iterable[Sequence[Example]], *, holdout: float, seed: int, vocabulary: int, padding: int
) -> tuple[int, int, int]:
    """Give each example a row, and keep each group in one split. Return both splits' rows, and a row's length."""
    with staged(out) as folder:
        spool = folder.with_name("tokens")
        starts, members = [0], []
        with spool.open("wb") as file:
            for group in groups:
                members.append(range(len(starts) - 1, len(starts) - 1 + len(group)))
                for example in group:
                    file.write(np.column_stack(example).astype(np.int32).tobytes())
                    starts.append(starts[-1] + len(example.tokens))
        splits = _split(len(members), holdout, seed)
        train, test = (np.array([row for group in split for row in members[group]], int) for split in splits)
        if not members:
            raise HyphaError("no conversation is left to train on")
        if not len(train):
            raise HyphaError(f"--holdout takes all {len(members)} conversations; lower it, or add more")
        pairs, length = np.memmap(spool, np.int32, "r").reshape(-1, 2), int(np.diff(starts).max())

        def take(numbers: NDArray[Any]) -> dict[str, NDArray[Any]]:
            # The padding comes last, where no token attends to it, so a row needs no attention mask.
            tokens = np.full((len(numbers), length), padding, np.int32)
            labels = np.full(tokens.shape, MASKED, np.int64)
            for at, row in enumerate(numbers):
                own = pairs[starts[row] : starts[row + 1]]
                tokens[at, : len(own)], labels[at, : len(own)] = own.T
            return {"input_ids": tokens, "labels": labels}

        _store(folder, take, train, test, vocabulary)
    return len(train), len(test), length


def _split(count: int, holdout: float, seed: int) -> tuple[NDArray[Any], NDArray[Any]]:
    order = np.random.RandomState(seed).permutation(count)  # the one generator that NumPy never changes
    held = max(round(count * holdout), holdout > 0)
    return order[held:], order[:held]


def _store(folder: Path, take: _Take, train: NDArray[Any], test: NDArray[Any], vocabulary: int) -> None:
    row = _describe(take(train[:1]))
    step = max(1, _SLICE_BYTES // sum(info.size for info in row))

    def slices(prefix: str, order: NDArray[Any]) -> list[dict[str, object]]:
        parts = (order[at : at + step] for at in range(0, len(order), step))
        return [_slice(folder, f"{prefix}-{i:05d}.safetensors", take(part)) for i, part in enumerate(parts)]

    manifest = {
        "version": 1,
        "kind": "text",
        "vocab_size": vocabulary,
        "tensors": [{"name": info.name, "dtype": info.dtype, "shape": info.shape[1:]} for info in row],
        "train": slices("train", train),
        "test": slices("test/test", test),
    }
    (folder / "dataset.json").write_text(json.dumps(manifest, indent=2) + "\n")


def _describe(tensors: dict[str, NDArray[Any]]) -> list[_tensorfile.Info]:
    return [_tensorfile.Info(name, f"I{8 * values.itemsize}", values.shape) for name, values in tensors.items()]


def _slice(folder: Path, name: str, tensors: dict[str, NDArray[Any]]) -> dict[str, object]:
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for tensor, part in _tensorfile.begin(file, _describe(tensors), {}).items():
            part.write(tensors[tensor])
    content = path.read_bytes()
    rows = len(tensors["input_ids"])
    return {"file": name, "rows": rows, "size": len(content), "digest": blake3(content).hexdigest()}
