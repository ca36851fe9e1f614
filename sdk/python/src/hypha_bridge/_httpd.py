"""A small HTTP server that takes JSON, for the replica and the Aim connector."""

import contextlib
import json
import signal
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from ._errors import HyphaError

_MAX_BODY = 1 << 20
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

    def post(self, body: dict[str, Any]) -> None:
        """Answer a POST, or raise `Refusal`."""
        raise NotImplementedError

    def do_POST(self) -> None:
        try:
            self.post(self._body())
        except Refusal as refusal:
            self.close_connection = True  # some of the body may be unread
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

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # the client has gone, and cannot be told
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests out of the log."""

    def _body(self) -> dict[str, Any]:
        length = self.headers.get("Content-Length", "0")
        if "Transfer-Encoding" in self.headers or not length.isdecimal():
            raise Refusal("send the body with a Content-Length", HTTPStatus.LENGTH_REQUIRED)
        if len(length) > 9 or int(length) > _MAX_BODY:
            raise Refusal(f"the body is over the limit of {_MAX_BODY} bytes", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        try:
            body = json.loads(self.rfile.read(int(length)) or "{}")
        except (ValueError, RecursionError) as error:
            raise Refusal(f"the body is not JSON: {error}") from None
        if not isinstance(body, dict):
            raise Refusal("the body must be a JSON object")
        return body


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
