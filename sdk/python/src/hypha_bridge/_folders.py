"""Output folders that appear only when they are complete."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import HyphaError


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Give a folder that becomes `out` if all goes well. Whatever is put beside it is deleted."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise HyphaError(f"{out} is not empty; give --out a new or an empty folder")
    out = out.resolve()
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out.parent) as scratch:
        folder = Path(scratch, "out")
        folder.mkdir()
        yield folder
        folder.rename(out)
