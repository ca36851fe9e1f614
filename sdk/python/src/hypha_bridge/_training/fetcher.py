"""Fetches blobs in the background, before they are needed."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from .._client import Client
from .._errors import BridgeError
from .._orders import Blob
from .._task import Task

# Slices have a lane of their own, so that an update never queues behind them.
_SLICE_LANE, _OTHER_LANE = 4, 32
_FIRST_PAUSE, _LONGEST_PAUSE = 0.025, 2.0

_log = logging.getLogger("hypha_bridge")


@dataclasses.dataclass
class _Download:
    blob: Blob
    path: Path | None = None  # once it is here
    client: Client | None = None  # during an attempt and the pause after it
    failures: int = 0
    dropped: threading.Event = dataclasses.field(default_factory=threading.Event)


class Fetcher:
    """Keeps the work folder holding the blobs that are wanted, and few others. It never gives up on one."""

    def __init__(self, task: Task, arrived: Callable[[], None], cache: int = 1 << 30) -> None:
        """`cache` bounds the bytes of slices that are kept for the next epoch."""
        self._task, self._arrived, self._cache = task, arrived, cache
        self._lock = threading.Lock()
        self._wanted: dict[str, _Download] = {}  # most urgent first
        self._spare: dict[str, _Download] = {}  # least recently wanted first
        self._free = {True: _SLICE_LANE, False: _OTHER_LANE}  # by Blob.dataset
        self._threads: list[threading.Thread] = []

    def want(self, blobs: Iterable[Blob]) -> None:
        """Replace the list of wanted blobs. Later attempts ask the peers that this list names."""
        with self._lock:
            before, self._wanted = self._wanted, {}
            for blob in blobs:
                if twin := self._wanted.get(blob.digest):
                    if twin.blob.peers != blob.peers:
                        peers = tuple(dict.fromkeys(twin.blob.peers + blob.peers))
                        twin.blob = dataclasses.replace(blob, peers=peers)
                    continue
                download = before.pop(blob.digest, None) or self._spare.pop(blob.digest, None) or _Download(blob)
                download.blob, self._wanted[blob.digest] = blob, download
            for digest, download in before.items():
                if download.blob.dataset and download.path:
                    self._spare[digest] = download
                else:
                    _drop(download)
            excess = sum(download.blob.size for download in self._spare.values()) - self._cache
            while excess > 0:
                oldest = self._spare.pop(next(iter(self._spare)))
                excess -= oldest.blob.size
                _drop(oldest)
            self._launch()

    def has(self, blobs: Iterable[Blob]) -> bool:
        with self._lock:
            return all(map(self._path, blobs))

    @contextlib.contextmanager
    def open(self, blobs: Iterable[Blob]) -> Iterator[list[IO[bytes]] | None]:
        """Open all the blobs, or give None if one is not here. They stay readable if they are dropped."""
        with contextlib.ExitStack() as stack:
            with self._lock:
                paths = [self._path(blob) for blob in blobs]
                files: list[IO[bytes]] | None = None
                if all(paths):
                    files = [stack.enter_context(path.open("rb")) for path in paths if path]
            yield files

    def close(self) -> None:
        self._cache = 0
        self.want(())
        for thread in self._threads:
            thread.join()

    def _path(self, blob: Blob) -> Path | None:
        download = self._wanted.get(blob.digest) or self._spare.get(blob.digest)
        return download.path if download else None

    def _launch(self) -> None:
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        for download in self._wanted.values():
            if download.path or download.client or not self._free[download.blob.dataset]:
                continue
            self._free[download.blob.dataset] -= 1
            download.client = Client(self._task.socket_path)
            arguments = (download, download.blob, download.client)
            self._threads.append(threading.Thread(target=self._attempt, args=arguments, daemon=True))
            self._threads[-1].start()

    def _attempt(self, download: _Download, blob: Blob, client: Client) -> None:
        path = None
        try:
            with contextlib.closing(client):
                files = client.call("POST", "/resources/fetch", {"type": "blob", "blob": dataclasses.asdict(blob)})
            path = Path(self._task.work_dir, files[0]["path"])
        except BridgeError as error:
            download.failures += 1
            if download.failures == 3 and not download.dropped.is_set():
                _log.warning("the file %.12s cannot be fetched; still trying: %s", blob.digest, error)
        with self._lock:
            self._free[blob.dataset] += 1
            download.path = path
            if download.dropped.is_set():
                _drop(download)
            self._launch()
        if path:
            self._arrived()
            return
        download.dropped.wait(min(_FIRST_PAUSE * 2 ** min(download.failures - 1, 10), _LONGEST_PAUSE))
        with self._lock:
            download.client = None
            self._launch()


def _drop(download: _Download) -> None:
    download.dropped.set()
    if download.client:
        download.client.close()
    if download.path:
        download.path.unlink(missing_ok=True)
