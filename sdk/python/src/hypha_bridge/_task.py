"""What a worker tells a task about itself."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from typing import Any

from ._errors import HyphaError
from ._records import decode


@dataclass(frozen=True)
class Resources:
    """What the task has leased. Memory is in bytes."""

    cpu: float = 1
    memory: int = 0
    gpu: int = 0


@dataclass(frozen=True)
class Task:
    """One worker's part of a job: the variable JOB_JSON."""

    work_dir: str
    socket_path: str
    task_id: str = ""
    job_id: str = ""
    name: str = ""
    role: str = ""
    """One of "trainer", "task" and "replica"."""
    resources: Resources = Resources()
    executor: dict[str, Any] = field(default_factory=dict, repr=False)  # it may hold a token
    """The job's [executor] table."""
    scheduler: str = ""
    dataset: str = ""
    input: str = ""
    """The slice that a batch task works on."""
    port: int = 0
    """Where a replica must listen, on 127.0.0.1."""
    private_path: str = ""
    """The worker's own folder that the job's data.private names."""

    @staticmethod
    def current() -> Task:
        """Return the task that this process belongs to."""
        text = os.environ.get("JOB_JSON")
        if not text:
            raise HyphaError(
                "this program is not running as a task of a Hypha job (JOB_JSON is not set); "
                "name it in a job file, and start that with: hypha job run JOB.toml --local 1"
            )
        return decode(Task, json.loads(text))
