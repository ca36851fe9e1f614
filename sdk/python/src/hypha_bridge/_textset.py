"""Writes tokens as a dataset, in the stored format of docs/data.md."""

import json
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from . import _tensorfile
from ._errors import HyphaError

_SLICE_BYTES = 4 << 20


def write(
    out: Path, tokens: Iterable[Sequence[int]], *, context: int, holdout: float, seed: int, vocabulary: int
) -> tuple[int, int]:
    """Cut tokens into shuffled rows, and return how many are for training and for testing.

    The dataset appears only when it is complete.
    """
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise HyphaError(f"{out} is not empty; give --out a new or an empty folder")
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as scratch:
        spool, folder = Path(scratch, "tokens"), Path(scratch, "dataset")
        with spool.open("wb") as file:
            total = sum(file.write(np.asarray(run, np.int32).data) for run in tokens) // 4
        count = total // context
        held = max(round(count * holdout), holdout > 0)
        if count <= held:
            raise HyphaError(f"the text has {total} tokens, too few for rows of {context}; lower --context")
        rows = np.memmap(spool, np.int32, "r", shape=(count, context))
        order = np.random.RandomState(seed).permutation(count)  # the one generator that NumPy never changes
        manifest = {
            "version": 1,
            "kind": "text",
            "vocab_size": vocabulary,
            "tensors": [{"name": "input_ids", "dtype": "I32", "shape": [context]}],
            "train": _slices(folder, "train", rows, order[held:]),
            "test": _slices(folder, "test/test", rows, order[:held]),
        }
        (folder / "dataset.json").write_text(json.dumps(manifest, indent=2) + "\n")
        folder.rename(out)
    return count - held, held


def _slices(folder: Path, prefix: str, rows: NDArray[np.int32], order: NDArray[Any]) -> list[dict[str, object]]:
    entries: list[dict[str, object]] = []
    step = max(1, _SLICE_BYTES // rows[0].nbytes)
    for start in range(0, len(order), step):
        values, name = rows[order[start : start + step]], f"{prefix}-{len(entries):05d}.safetensors"
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            _tensorfile.begin(file, [_tensorfile.Info("input_ids", "I32", values.shape)], {})["input_ids"].write(values)
        content = path.read_bytes()
        entries.append({"file": name, "rows": len(values), "size": len(content), "digest": blake3(content).hexdigest()})
    return entries
