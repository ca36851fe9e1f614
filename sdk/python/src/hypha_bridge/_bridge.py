"""The Job Bridge, as a task's own code uses it."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal, SupportsFloat

from ._client import Client, lines
from ._errors import BridgeError, HyphaError
from ._orders import Data, Training
from ._records import decode
from ._task import Task


@dataclass(frozen=True)
class File:
    """A file that the bridge put in the work folder. It is the task's to delete."""

    path: Path
    size: int
    from_peer: str = ""
    commit: str = ""
    """The revision that a file from a hub belongs to, if the hub says."""


@dataclass(frozen=True)
class Peer:
    """One worker of the job."""

    peer_id: str
    role: str
    self: bool = False


@dataclass(frozen=True)
class Entry:
    """A value in the DHT, or a dictionary of them."""

    value: Any
    expires: datetime
    subkeys: Mapping[str, Entry] = field(default_factory=dict)


class Bridge:
    """A task's way to its job's files, peers, metrics and DHT keys.

    Threads may share one. A refused call raises `BridgeError`.
    """

    task: Task

    def __init__(self, task: Task | None = None) -> None:
        self.task = task or Task.current()
        self._client = Client(self.task.socket_path)

    def __enter__(self) -> Bridge:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. Calls that other threads have in progress fail."""
        self._client.close()

    def fetch(self, url: str) -> File:
        """Download a URL, if the worker's fetch_hosts allow it."""
        return self._fetch({"type": "uri", "value": url})[0]

    def fetch_huggingface(
        self, repository: str, *filenames: str, revision: str | None = None, token: str | None = None
    ) -> list[File]:
        """Download files of a Hugging Face repository into one folder."""
        resource = {"repository": repository, "filenames": filenames, "revision": revision, "token": token}
        return self._fetch({"type": "huggingface", **resource})

    def fetch_slices(self) -> list[File]:
        """Fetch the slices of the job's dataset that this task has been assigned."""
        return self._fetch({"type": "scheduler", "peer": self.task.scheduler, "dataset": self.task.dataset})

    def send(self, path: str | os.PathLike[str], *peers: str, to: Literal["All", "One", "Random"] = "All") -> None:
        """Deliver a file of the work folder to the named peers, or to all the others.

        With "One" it goes to the first that takes it, and with "Random" they are
        tried in random order. This returns once their hosts hold the file.
        """
        self._client.call("POST", "/resources/send", {"resource": _peers(peers, to), "path": os.fspath(path)})

    def receive(self, *peers: str, folder: str | os.PathLike[str] = "artifacts") -> Iterator[File]:
        """Yield the files that the named peers send, or that any does, without end.

        Keep the iterator for as long as you want files: one that arrives as it
        is dropped is put in the folder, but not announced again.
        """
        body = {"resource": _peers(peers, "All"), "path": os.fspath(folder)}
        with closing(self._client.begin("POST", "/resources/receive", body)) as events:
            for line in lines(events):
                if line.startswith(b"data:"):
                    yield self._file(json.loads(line[5:]))
        raise BridgeError("unavailable", "job bridge: it stopped delivering files")

    def peers(self) -> list[Peer]:
        """List the job's workers, this one included."""
        return [decode(Peer, peer) for peer in self._client.call("GET", "/peers") or ()]

    def metrics(self, /, **values: SupportsFloat) -> None:
        """Set figures that `job show` reports. Those that are not finite are left out."""
        self._client.call("POST", "/metrics", finite(values))

    def put(self, key: str, value: Any, *, subkey: str = "", ttl: float = 600) -> None:
        """Store what JSON can encode for `ttl` seconds, under a key that only this job sees."""
        self._client.call("POST", "/dht/put", {"key": key, "subkey": subkey, "value": value, "ttl_seconds": ttl})

    def get(self, key: str) -> Entry | None:
        """Return the latest entry under one of the job's keys, or None."""
        try:
            return _entry(self._client.call("POST", "/dht/get", {"key": key, "latest": True}))
        except BridgeError as error:
            if error.code != "not_found":
                raise
            return None

    def data(self) -> Data:
        """Describe a training job's rows, so that a model can be built to fit them."""
        return self._training().data

    def _training(self) -> Training:
        if (role := self.task.role) != "trainer":
            raise HyphaError(f'this task is a {role}, not a trainer; set kind = "train" in the job file')
        return self._client.order(after=0)[0].training

    def _fetch(self, resource: Mapping[str, Any]) -> list[File]:
        return [self._file(file) for file in self._client.call("POST", "/resources/fetch", resource)]

    def _file(self, file: Mapping[str, Any]) -> File:
        path = Path(self.task.work_dir, file["path"])
        return File(path, file["size"], file.get("from_peer", ""), file.get("commit", ""))


def finite(metrics: Mapping[str, SupportsFloat]) -> dict[str, float]:
    """Return the metrics that JSON can carry."""
    return {name: number for name, value in metrics.items() if math.isfinite(number := float(value))}


def _peers(peers: Iterable[str], strategy: str) -> dict[str, Any]:
    return {"type": "peers", "peers": list(peers), "strategy": {"type": strategy}}


def _entry(entry: Mapping[str, Any]) -> Entry:
    # Before 3.11, fromisoformat takes neither "Z" nor nanoseconds.
    stamp = entry["expires"].replace("Z", "+00:00")
    seconds, _, fraction = stamp[:-6].partition(".")
    expires = datetime.fromisoformat(f"{seconds}.{fraction[:6]:0<6}{stamp[-6:]}")
    return Entry(entry.get("value"), expires, {k: _entry(v) for k, v in entry.get("subkeys", {}).items()})
