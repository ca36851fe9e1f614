"""Write the metrics of Hypha jobs to an Aim repository.

Start this, and set metrics.aim_url in a job file to the URL that it prints. Add
a name to the URL, as in http://127.0.0.1:53800/fashion, to give each job a run
of its own.
"""

import argparse
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ._errors import exit_on_error, require
from ._httpd import Handler, Refusal, Server

__all__: list[str] = []  # it is a command

_MAX_OPEN_RUNS = 32
_MAX_NAME = 256


class _Runs:
    """The open runs of one repository, by name."""

    def __init__(self, folder: Path) -> None:
        import aim

        self._aim = aim
        self._runs: dict[str, Any] = {}  # least recently used first
        self._hashes: list[str] = []
        # Aim's database sessions belong to one thread. Each caller waits its turn, which bounds the queue.
        self._writer = ThreadPoolExecutor(1)
        self._repo = self._writer.submit(aim.Repo, str(folder), init=not (folder / ".aim").exists()).result()

    def track(self, name: str, worker: str, step: int, metric: str, value: float) -> None:
        def write() -> None:
            self._run(name).track(value, name=metric, step=step, context={"worker_id": worker})

        self._writer.submit(write).result()

    def close(self) -> None:
        self._writer.submit(self._close_down_to, 0).result()
        self._writer.submit(self._index).result()
        self._writer.shutdown()

    def _run(self, name: str) -> Any:
        run = self._runs.pop(name, None)
        if run is None:
            self._close_down_to(_MAX_OPEN_RUNS - 1)
            # This machine's load and this program's output say nothing about the job.
            run = self._aim.Run(repo=self._repo, system_tracking_interval=None, capture_terminal_logs=False)
            run.name = name
            self._hashes.append(run.hash)
        self._runs[name] = run
        return run

    def _close_down_to(self, count: int) -> None:
        while len(self._runs) > count:
            self._runs.pop(next(iter(self._runs))).close()

    def _index(self) -> None:
        """Let Aim's queries see the runs. It takes a lock that `aim up` needs, so it is left to the end."""
        from aim.sdk.index_manager import RepoIndexManager
        from aimrocks.errors import RocksIOError

        with suppress(RocksIOError, TimeoutError):  # `aim up` has the lock, and indexes them itself
            for run in self._hashes:
                RepoIndexManager.get_index_manager(self._repo).index(run)


def _measurement(body: dict[str, Any]) -> tuple[str, int, str, float]:
    worker, step, metric, value = (body.get(key) for key in ("worker_id", "round", "metric_name", "value"))
    if not (isinstance(worker, str) and isinstance(metric, str) and metric and len(worker + metric) <= 2 * _MAX_NAME):
        raise Refusal("worker_id and metric_name must be short strings")
    if type(step) is not int or not 0 <= step < 1 << 62:
        raise Refusal("round must be a whole number, from 0")
    if not isinstance(value, int | float) or not -math.inf < value < math.inf or abs(value) > 1e308:
        raise Refusal("value must be a finite number")
    return worker, step, metric, float(value)  # Aim refuses a float in a series that began with an integer


def _handler(runs: _Runs) -> type[Handler]:
    class Status(Handler):
        def post(self, body: dict[str, Any]) -> None:
            name, _, route = self.path.rpartition("/")
            if route != "status" or len(name) > _MAX_NAME:
                raise Refusal("post metrics to /status or /NAME/status", HTTPStatus.NOT_FOUND)
            if "Origin" in self.headers:
                raise Refusal("web pages may not post metrics", HTTPStatus.FORBIDDEN)
            runs.track(unquote(name.strip("/")) or "hypha", *_measurement(body))
            self.reply({})

    return Status


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hypha_bridge.aim", description=__doc__)
    parser.add_argument("--repo", type=Path, default=Path(), help="the repository's folder (default: this one)")
    parser.add_argument("--port", type=int, default=53800, help="on 127.0.0.1 (default: 53800); 0 takes a free one")
    options = parser.parse_args()
    with exit_on_error("hypha_bridge.aim"):
        require("aim", "aim")
        options.repo.mkdir(parents=True, exist_ok=True)
        with closing(_Runs(options.repo.resolve())) as runs:
            server = Server(options.port, _handler(runs))
            server.run(server.url)


if __name__ == "__main__":
    _main()
