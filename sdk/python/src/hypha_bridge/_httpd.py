"""A small HTTP server that takes JSON, for the replica and the Aim connector."""

import contextlib
import json
import re
import select
import signal
import socket
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from ._errors import HyphaError

_MAX_CONNECTIONS = 256


class Refusal(Exception):
    """A request that cannot be served, and why."""

    def __init__(self, reason: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        super().__init__(reason)
        self.status = status


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 600  # longer than Go's clients keep an idle connection, so that they are the ones to close it
    max_body = 1 << 20

    @property
    def route(self) -> str:
        """The path, without a query or a last slash."""
        return self.path.partition("?")[0].rstrip("/")

    def post(self, body: dict[str, Any]) -> None:
        """Answer a POST, or raise `Refusal`."""
        raise NotImplementedError

    def do_POST(self) -> None:
        try:
            self.post(self._body())
        except Refusal as refusal:
            self.close_connection = True  # some of the body may be unread
            self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> None:
        self.reply({"error": str(refusal)}, refusal.status)

    def reply(self, value: object, status: HTTPStatus = HTTPStatus.OK) -> None:
        body = json.dumps(value).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def begin_stream(self, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Cache-Control", "no-cache")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()

    def send_chunk(self, text: str) -> None:
        """An empty one ends the stream."""
        data = text.encode()
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))

    def client_has_left(self) -> bool:
        readable, _, _ = select.select([self.connection], [], [], 0)
        return bool(readable) and not self.connection.recv(1, socket.MSG_PEEK)

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # the client has gone, and cannot be told
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the log."""

    def _body(self) -> dict[str, Any]:
        data = self._chunks() if "Transfer-Encoding" in self.headers else self._sized()
        try:
            body = json.loads(data or "{}")
        except (ValueError, RecursionError) as error:
            raise Refusal(f"the body is not JSON: {error}") from None
        if not isinstance(body, dict):
            raise Refusal("the body must be a JSON object")
        return body

    def _sized(self) -> bytes:
        if not re.fullmatch("[0-9]{1,18}", length := self.headers.get("Content-Length", "0")):
            raise Refusal("send the body with a Content-Length", HTTPStatus.LENGTH_REQUIRED)
        self._check_size(int(length))
        return self.rfile.read(int(length))

    def _chunks(self) -> bytes:
        data = bytearray()
        while head := re.fullmatch(rb"([0-9a-fA-F]{1,15})(;.*)?\r\n", self.rfile.readline(256)):
            size = int(head[1], 16)
            self._check_size(len(data) + size)
            data += self.rfile.read(size)
            if self.rfile.read(2) != b"\r\n":
                break
            if not size:
                return bytes(data)
        raise Refusal("the body's chunks are malformed, or have a trailer")

    def _check_size(self, size: int) -> None:
        if size > self.max_body:
            raise Refusal(f"the body is over the limit of {self.max_body} bytes", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)


class Server(socketserver.ThreadingTCPServer):
    """Listens on loopback, with a thread for each of a bounded number of connections."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, port: int, handler: type[Handler]) -> None:
        try:
            super().__init__(("127.0.0.1", port), handler)
        except (OSError, OverflowError) as error:
            raise HyphaError(f"cannot listen on port {port}: {error}") from None
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self._room = threading.Semaphore(_MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def run(self, announcement: str) -> None:
        """Print the announcement, and serve until SIGTERM or SIGINT."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with self, contextlib.suppress(KeyboardInterrupt):
            print(announcement, flush=True)
            self.serve_forever()
