"""What a script knows of its job when it is run by hand."""

import functools
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ._errors import HyphaError
from ._task import Task

_MAX_SIZE = 1 << 20  # of a job file


def in_job() -> bool:
    return bool(os.environ.get("JOB_JSON"))


@dataclass(frozen=True)
class JobFile:
    folder: Path = Path()
    executor: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)


def job_file() -> JobFile:
    """Return the file that HYPHA_JOB names, or else the only one beside the script that mentions it."""
    if named := os.environ.get("HYPHA_JOB"):
        return _read(Path(named))
    script = Path(sys.argv[0])
    found = [path for path in sorted(script.parent.glob("*.toml")) if script.suffix == ".py" and _runs(path, script)]
    if len(found) > 1:
        _say(f"both {found[0]} and {found[1]} run {script.name}; to take the settings of one, name it in HYPHA_JOB")
    return _read(found[0]) if len(found) == 1 and sys.version_info >= (3, 11) else JobFile()


def private_path() -> Path:
    """Return this worker's own folder of the name in the job's data.private.

    Outside a job, that is the folder of that name beside the job file.
    """
    if in_job():
        path = Task.current().private_path
    else:
        file = job_file()
        path = str(file.folder / name) if (name := file.data.get("private")) else ""
    if not path:
        raise HyphaError('the job has no private data; name its folder in the job file, as data.private = "scans"')
    return Path(path)


@functools.cache
def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _runs(path: Path, script: Path) -> bool:
    text = _text(path) if path.is_file() and path.name != "pyproject.toml" else ""
    return "workers" in text.lower() and any(f"{before}{script.name}" in text for before in "\"'/")


def _text(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(_MAX_SIZE)
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def _read(path: Path) -> JobFile:
    if sys.version_info < (3, 11):
        raise HyphaError("reading the job file that HYPHA_JOB names takes Python 3.11 or later")
    import tomllib

    try:
        keys = {key.lower(): value for key, value in tomllib.loads(_text(path)).items()}
    except (OSError, ValueError) as error:
        raise HyphaError(f"the job file {path}: {error}") from None
    data = {key.lower(): value for key, value in keys.get("data", {}).items()}
    return JobFile(path.parent, keys.get("executor", {}), data)
