"""JSON over HTTP on the bridge's Unix socket."""

import contextlib
import http.client
import json
import socket
import threading
from collections.abc import Iterator
from typing import Any

from ._errors import BridgeError
from ._orders import Order
from ._records import decode

_MAX_IDLE = 4


class _Connection(http.client.HTTPConnection):
    auto_open = 0  # it would reconnect over TCP

    def __init__(self, path: str) -> None:
        super().__init__("bridge")
        self.sock = self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(None)  # a script's default timeout must not end a wait for an order
        try:
            self.socket.connect(path)
        except OSError:
            self.close()
            raise

    def usable(self) -> bool:
        """Report whether the host has left this idle connection open."""
        try:
            self.socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False


class Client:
    """Calls one bridge, from any number of threads."""

    def __init__(self, socket_path: str) -> None:
        self._path = socket_path
        self._lock = threading.Lock()
        self._idle: list[_Connection] = []
        self._busy: set[_Connection] = set()
        self._closed = False

    def call(self, method: str, route: str, body: Any = None) -> Any:
        with self.open(method, route, body) as response:
            return json.loads(response.read() or "null")

    def order(self, after: int) -> tuple[Order, int]:
        """Wait for an order numbered above `after`, and return it with its number."""
        reply = self.call("GET", f"/rounds/order?after={after}")
        return decode(Order, reply["order"]), reply["number"]

    @contextlib.contextmanager
    def open(self, method: str, route: str, body: Any = None) -> Iterator[http.client.HTTPResponse]:
        payload = None if body is None else json.dumps(body, allow_nan=False).encode()
        try:
            with self._connection() as connection:
                # The host answers a body that is too large without reading it all.
                with contextlib.suppress(BrokenPipeError):
                    connection.request(method, route, payload, {"Content-Type": "application/json"})
                with connection.getresponse() as response:
                    if response.status >= 300:
                        raise _refusal(response)
                    yield response
        except (OSError, http.client.HTTPException) as error:
            raise BridgeError("unavailable", f"job bridge: {error}") from error

    def close(self) -> None:
        """Fail the calls in progress, which makes the host give them up, and all later ones."""
        with self._lock:
            self._closed = True
            for connection in self._busy:
                with contextlib.suppress(OSError):
                    connection.socket.shutdown(socket.SHUT_RDWR)
            while self._idle:
                self._idle.pop().close()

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


def _refusal(response: http.client.HTTPResponse) -> BridgeError:
    try:
        refusal = json.loads(response.read())
        return BridgeError(refusal["error"], refusal["detail"])
    except (ValueError, KeyError, TypeError):
        return BridgeError("unavailable", f"job bridge: {response.status} {response.reason}")
