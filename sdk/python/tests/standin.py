"""A stand-in for a worker's bridge, with the test as its scheduler and aggregator."""

import io
import json
import socketserver
import tempfile
import threading
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import numpy as np
from blake3 import blake3

from hypha_bridge import Task, _tensorfile
from hypha_bridge._tensorfile import Info

DTYPES = {"F32": np.float32, "I64": np.int64, "I32": np.int32, "U8": np.uint8}


def pack(metadata=None, **arrays):
    names = {np.dtype(dtype): name for name, dtype in DTYPES.items()}
    file = io.BytesIO()
    parts = _tensorfile.begin(file, [Info(k, names[v.dtype], v.shape) for k, v in arrays.items()], metadata or {})
    for name, part in parts.items():
        part.write(arrays[name])
    return file.getvalue()


def unpack(content):
    _, parts = _tensorfile.parse(io.BytesIO(content))
    arrays = {name: np.empty(part.info.shape, DTYPES[part.info.dtype]) for name, part in parts.items()}
    for name, part in parts.items():
        part.read(arrays[name])
    return arrays


def update(turn, weights, buffers=None, counters=None, digest=None):
    """Return an update in the codec "none"."""
    buffers = np.zeros(0, np.float32) if buffers is None else buffers
    counters = np.zeros(0, np.uint8) if counters is None else counters.view(np.uint8)
    digest = digest or blake3(weights.tobytes() + buffers.tobytes() + counters.tobytes()).digest()
    return pack(
        {"format": "hypha.update/1", "codec": "none", "turn": str(turn), "stripe": "0"},
        weights=weights.view(np.uint8).reshape(-1, 1024),
        buffers=buffers,
        counters=counters,
        digest=np.frombuffer(digest, np.uint8),
    )


class StandIn:
    def __init__(self, work: Path) -> None:
        self.files = {}  # by digest: all that the job holds
        self.published = []  # digests
        self.fetches = []  # digests, as they are asked for
        self.stalled = set()  # digests whose transfers hang
        self.abandoned = []  # stalled digests that the task gave up
        self.report = None
        self.on_report = lambda report: None
        self.answers = {}  # by route: a status and a body
        self._orders = []
        self._changed = threading.Condition()
        self._closed = False
        self._folder = tempfile.TemporaryDirectory(dir="/tmp")  # a socket's path must be short
        self.task = Task(str(work), f"{self._folder.name}/bridge", role="trainer")
        self._server = socketserver.ThreadingUnixStreamServer(self.task.socket_path, self._handler())
        self._server.daemon_threads = True
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.01,))
        self._thread.start()

    def close(self):
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._server.shutdown()
        self._thread.join()
        self._server.server_close()
        self._folder.cleanup()

    def blob(self, content, **more):
        digest = blake3(content).hexdigest()
        self.files[digest] = content
        return {"digest": digest, "size": len(content), **more}

    def order(self, order):
        with self._changed:
            self._orders.append(json.dumps(order))
            self._changed.notify_all()

    def _answer(self, method, route, body, connection):
        route, _, after = route.partition("?after=")
        if route in self.answers:
            return self.answers[route]
        if route == "/rounds/order":
            with self._changed:
                self._changed.wait_for(lambda: len(self._orders) > int(after) or self._closed)
                return 200, {"number": len(self._orders), "order": json.loads(self._orders[-1])}
        if route == "/rounds/report":
            self.report = {**body, **body["trainer"]}
            self.on_report(self.report)
        elif route == "/blobs":
            path = Path(self.task.work_dir, body["path"])
            blob = self.blob(path.read_bytes())
            path.unlink()
            self.published.append(blob["digest"])
            return 200, blob
        elif method == "DELETE":
            self.published.remove(route.removeprefix("/blobs/"))
        elif route == "/resources/fetch":
            return self._fetch(body["blob"]["digest"], connection)
        return 200, {}

    def _fetch(self, digest, connection):
        self.fetches.append(digest)
        if digest in self.stalled:
            connection.recv(1)
            self.abandoned.append(digest)
        if digest not in self.files:
            return 503, {"error": "unavailable", "detail": "no peer has it"}
        name = f"{uuid.uuid4()}.fetched"
        Path(self.task.work_dir, name).write_bytes(self.files[digest])
        return 200, [{"path": name, "size": len(self.files[digest])}]

    def _handler(self):
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
                status, value = answer(self.command, self.path, body, self.connection)
                text = json.dumps(value).encode()
                self.wfile.write(b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n%b" % (status, len(text), text))

            do_GET = do_DELETE = do_POST

            def handle(self):
                with suppress(ConnectionError):
                    super().handle()

        return Handler
