"""Runs the hypha binary as a user would, on loopback."""

import json
import os
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).parents[3]
SOURCE = ROOT / "sdk/python/src"
SCRIPTS = Path(__file__).parent / "full/scripts"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hypha"
PATIENCE = 1200  # seconds. It only ends a hang: no test is timed


def need(path: Path, remedy: str) -> Path:
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{path} is missing; {remedy}")
    return path


def until(condition: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def run(*command: object, **options: Any) -> subprocess.CompletedProcess[str]:
    """Run a program that must succeed."""
    done = attempt(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def attempt(*command: object, **options: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE, **options)


def job_file(folder: Path, **keys: Any) -> Path:
    """Write a job whose tasks are not retried."""
    keys["workers"] = {"executor": "process", "retries": 0, **keys.get("workers", {})}
    return write_toml(folder / "job.toml", keys)


def write_toml(path: Path, keys: dict[str, Any]) -> Path:
    def spell(value: Any) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {spell(inner)}" for key, inner in value.items()) + "}"
        return json.dumps(value, default=str)

    path.write_text("".join(f"{key} = {spell(value)}\n" for key, value in keys.items()))
    return path


def run_job(job: Path, *flags: object, expect: str = "succeeded") -> dict[str, Any]:
    """Return what `job run --json` prints, with its standard error as "log"."""
    done = attempt("hypha", "job", "run", job, "--json", "--out", job.parent / f"{job.stem}-out", *flags)
    assert done.stdout, done.stderr
    view = json.loads(done.stdout)
    assert (view["state"], done.returncode) == (expect, int(expect != "succeeded")), done.stdout + done.stderr
    return {**view, "log": done.stderr}


class Background:
    """A program that runs until its block ends, with its output in one stream."""

    def __init__(self, *command: object) -> None:
        self.process = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        self.output = ""
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def __enter__(self) -> "Background":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGTERM)
        with self.process:
            self._reader.join()

    def expect(self, pattern: str) -> str:
        """Wait for the next line that has the pattern, and return the match."""
        while line := self._lines.get(timeout=PATIENCE):
            if match := re.search(pattern, line):
                return match[0]
        pytest.fail(f"it ended without printing {pattern}:\n{self.output}")

    def descendants(self, word: str) -> set[int]:
        """Return the processes below this one that have the word among their arguments."""
        table = [line.split() for line in run("ps", "-Aww", "-o", "pid=,ppid=,args=").stdout.splitlines()]
        family = {str(self.process.pid)}
        while children := {pid for pid, parent, *_ in table if parent in family} - family:
            family |= children
        return {int(pid) for pid, _, *arguments in table if pid in family and word in arguments}

    def _read(self) -> None:
        for line in self.process.stdout:
            self.output += line
            self._lines.put(line)
        self._lines.put("")


@contextmanager
def host(state: Path, **config: Any) -> Iterator[str]:
    """Run a host whose confined tasks can use this Python, and give its address."""
    config |= {"task_paths": [sys.prefix, sys.base_prefix, SOURCE], "task_env": ["PYTHONPATH"], "drain": "1s"}
    config |= {"cpu": 2, "memory": "8GiB"}
    with Background("hypha", "host", "--state", state, "--config", write_toml(state.with_suffix(".toml"), config)) as h:
        yield h.expect(r"(?<=--peer )/ip4/127\.0\.0\.1/\S+")


@contextmanager
def hub(files: dict[str, Path], token: str = "") -> Iterator[str]:
    """Serve files by URL path, as Hugging Face's hub does, and give the URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if token and self.headers.get("Authorization") != f"Bearer {token}":
                self.send_error(401)
            elif self.path not in files:
                self.send_error(404)
            else:
                self.send_response(200)
                self.end_headers()
                self.wfile.write(files[self.path].read_bytes())

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever)
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()
