"""Submits and follows jobs through the `hypha` command, and so through a host that is running."""

from __future__ import annotations

import json
import math
import numbers
import os
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ._errors import HyphaError

_ENDED = ("succeeded", "failed", "cancelled")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # between looks at a job


class Client:
    """A way to the host whose folder is `state`. By default that is the one which `hypha` commands reach."""

    def __init__(self, state: str | os.PathLike[str] | None = None, *, program: str = "hypha") -> None:
        self._program = program
        self._flags = [f"--state={os.path.abspath(os.path.expanduser(state))}"] if state else []

    def submit(
        self,
        job: str | os.PathLike[str],
        changes: Mapping[str, Any] | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
    ) -> Run:
        """Start a job file, with keys such as "executor.learning_rate" changed for this run."""
        flags = [f"--set={key}={_spell(value)}" for key, value in (changes or {}).items()]
        flags += [f"--out={out}"] if out else []
        return Run(self, json.loads(self._job("run", job, "--detach", "--json", *flags))["id"])

    def run(self, id: str) -> Run:
        """Return a job that was submitted earlier."""
        return Run(self, Run(self, id).show()["id"])

    def _job(self, verb: str, subject: str | os.PathLike[str], *flags: str, both: bool = False) -> str:
        command = [self._program, "job", verb, *self._flags, *flags, "--", os.fspath(subject)]
        errors = subprocess.STDOUT if both else subprocess.PIPE
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, encoding="utf-8", errors="replace")
        except FileNotFoundError:
            raise HyphaError(f'there is no program "{self._program}"; put it on the PATH, or name it') from None
        if done.returncode:
            raise HyphaError((done.stderr or done.stdout).strip().removeprefix("hypha: "))
        return done.stdout


class Run:
    """A job on a host. `Client` makes one."""

    id: str

    def __init__(self, client: Client, id: str) -> None:
        self._client, self.id = client, id

    def __repr__(self) -> str:
        return f"<Run {self.id}>"

    def show(self) -> dict[str, Any]:
        """Return all that `hypha job show --json` does."""
        view: dict[str, Any] = json.loads(self._client._job("show", self.id, "--json"))
        return view

    @property
    def state(self) -> str:
        return str(self.show()["state"])

    @property
    def metrics(self) -> dict[str, float]:
        """The latest value of each."""
        return dict(self.show().get("metrics") or {})

    def wait(self, timeout: float = math.inf) -> Run:
        """Wait until the job has ended. Raise `HyphaError` if it has failed, and `TimeoutError` if it goes on."""
        deadline, pause = time.monotonic() + timeout, _FIRST_PAUSE
        while (view := self.show())["state"] not in _ENDED:
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError(f"job {self.id} is still {view['state']}. {view.get('reason', '')}".strip())
            time.sleep(min(pause, left))
            pause = min(1.5 * pause, _LONGEST_PAUSE)
        if view["state"] == "failed":
            raise HyphaError(f"job {self.id} failed: {view.get('reason')}")
        return self

    def logs(self) -> str:
        """Return the log so far."""
        return self._client._job("logs", self.id, both=True)

    def export(self, folder: str | os.PathLike[str], *, best: str = "") -> Path:
        """Write the latest weights into a folder, or the best by a metric, and return that folder."""
        path = Path(folder).expanduser()
        self._client._job("export", self.id, f"--out={path}", *([f"--best={best}"] if best else []))
        return path

    def finish(self) -> None:
        """End the training now, as a success."""
        self._client._job("finish", self.id)

    def cancel(self) -> None:
        self._client._job("cancel", self.id)


def _spell(value: Any) -> str:
    """Return a value as TOML. A sweep's numbers are often NumPy's."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    if isinstance(value, bool | numbers.Real):
        return repr(value).lower()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_spell(str(key))} = {_spell(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_spell, value)) + "]"
    raise HyphaError(f"a job file cannot hold {value!r}; give a number, text, a list or a dictionary")
