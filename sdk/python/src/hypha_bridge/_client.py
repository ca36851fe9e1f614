"""JSON over HTTP on the bridge's Unix socket.

It speaks just the HTTP that the bridge does. A trainer calls between batches,
where http.client took several times as long, and could not leave a reply for later.
"""

import contextlib
import json
import socket
import threading
from collections.abc import Generator, Iterator
from typing import Any

from ._errors import BridgeError
from ._orders import Order
from ._records import decode

_MAX_IDLE = 4

Reply = Generator[bytes, None, None]
"""The pieces of a reply's body. Reading it raises the bridge's refusal, and closing it gives up the call."""


class _Connection:
    def __init__(self, path: str) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(None)  # a script's default timeout must not end a wait for an order
        self._file = self.socket.makefile("rb")
        try:
            self.socket.connect(path)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()
        self.socket.close()

    def usable(self) -> bool:
        """Report whether the host has left this idle connection open."""
        try:
            self.socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def send(self, method: str, route: str, body: bytes) -> None:
        head = f"{method} {route} HTTP/1.1\r\nHost: bridge\r\nContent-Type: application/json\r\n"
        # The host answers a body that is too large without reading it all.
        with contextlib.suppress(BrokenPipeError):
            self.socket.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)

    def receive(self) -> tuple[int, Iterator[bytes]]:
        """Return a reply's status, and its body as it arrives."""
        status, length = int(self._line()[len("HTTP/1.1 ") :][:3]), None
        while header := self._line():
            name, _, value = header.partition(b":")
            if name.lower() == b"content-length":
                length = int(value)
        return status, self._chunks() if length is None else iter([self._read(length)])

    def _chunks(self) -> Iterator[bytes]:
        while size := int(self._line(), 16):
            yield self._read(size)
            self._line()
        self._line()

    def _line(self) -> bytes:
        if not (line := self._file.readline()).endswith(b"\n"):
            raise ConnectionError("it closed the connection")
        return line.rstrip()

    def _read(self, size: int) -> bytes:
        if len(data := self._file.read(size)) < size:
            raise ConnectionError("it closed the connection")
        return data


class Client:
    """Calls one bridge, from any number of threads."""

    def __init__(self, socket_path: str) -> None:
        self._path = socket_path
        self._lock = threading.RLock()  # the garbage collector may close a reply at any point
        self._idle: list[_Connection] = []
        self._busy: set[_Connection] = set()
        self._closed = False

    def call(self, method: str, route: str, body: Any = None) -> Any:
        return result(self.begin(method, route, body))

    def order(self, after: int) -> tuple[Order, int]:
        """Wait for an order numbered above `after`, and return it with its number."""
        try:
            reply = self.call("GET", f"/rounds/order?after={after}")
        except BridgeError as error:
            if error.code != "bad_request":
                raise
            raise BridgeError(error.code, 'this job has no rounds; set kind = "train" in the job file') from None
        return decode(Order, reply["order"]), reply["number"]

    def begin(self, method: str, route: str, body: Any = None) -> Reply:
        """Send a request, without waiting for its reply."""
        reply = self._exchange(method, route, b"" if body is None else json.dumps(body, allow_nan=False).encode())
        next(reply)
        return reply

    def close(self) -> None:
        """Fail the calls in progress, which makes the host give them up, and all later ones."""
        with self._lock:
            self._closed = True
            for connection in list(self._busy):
                with contextlib.suppress(OSError):
                    connection.socket.shutdown(socket.SHUT_RDWR)
            while self._idle:
                self._idle.pop().close()

    def _exchange(self, method: str, route: str, body: bytes) -> Reply:
        """Yield nothing once the request is sent, and then the reply."""
        try:
            with self._connection() as connection:
                connection.send(method, route, body)
                yield b""
                status, pieces = connection.receive()
                if status >= 300:
                    raise _refusal(status, b"".join(pieces))
                yield from pieces
        except (OSError, ValueError) as error:
            raise BridgeError("unavailable", f"job bridge: {error}") from error

    @contextlib.contextmanager
    def _connection(self) -> Iterator[_Connection]:
        with self._lock:
            if self._closed:
                raise ConnectionAbortedError("the client is closed")
            while self._idle and not self._idle[-1].usable():
                self._idle.pop().close()
            connection = self._idle.pop() if self._idle else _Connection(self._path)
            self._busy.add(connection)
        finished = False
        try:
            yield connection
            finished = True
        finally:
            with self._lock:
                self._busy.remove(connection)
                if finished and not self._closed and len(self._idle) < _MAX_IDLE:
                    self._idle.append(connection)
                else:
                    connection.close()


def result(reply: Reply) -> Any:
    """Wait for a whole reply, and decode it."""
    return json.loads(b"".join(reply) or "null")


def lines(reply: Reply) -> Iterator[bytes]:
    rest = b""
    for piece in reply:
        *whole, rest = (rest + piece).split(b"\n")
        yield from whole


def _refusal(status: int, body: bytes) -> BridgeError:
    try:
        refusal = json.loads(body)
        return BridgeError(refusal["error"], refusal["detail"])
    except (ValueError, KeyError, TypeError):
        return BridgeError("unavailable", f"job bridge: it answered with the status {status}")
