"""go-plugin's handshake, and as much of gRPC as its one client uses.

grpcio would do, but it is compiled code that every host would have to install. This way a plugin is one file that
needs only Python.
"""

from __future__ import annotations

import os
import socket
import struct
import sys
from collections.abc import Callable

# HTTP/2's frames, flags and limits.
_DATA, _HEADERS, _RESET, _SETTINGS, _PING, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 8
_END_STREAM, _ACK, _END_HEADERS = 1, 1, 4
_PREFACE_SIZE, _MAX_FRAME, _FIRST_WINDOW = 24, 16384, 65535
_WINDOW_SETTING, _WIDE_WINDOW = 4, 64 << 20  # wider than any call

_PREFIX = struct.Struct(">BI")  # of a gRPC message: whether it is compressed, and its size
_OK, _UNIMPLEMENTED = "0", "12"

_HOSTED = os.environ.get("HYPHA_PLUGIN") == "hypha"
if _HOSTED:
    # The handshake must be the first line of output, whatever the plugin prints before it.
    _handshake = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = sys.stderr


def serve(answer: Callable[[bytes], bytes]) -> None:
    """Answers the host that started this process, until it ends it."""
    if not _HOSTED:
        sys.exit("This is a Hypha plugin. Try it with `hypha plugin build .` and `hypha plugin test .`")
    # Only the host's user can enter this folder, so there is no need of TLS.
    path = os.path.join(os.environ["PLUGIN_UNIX_SOCKET_DIR"], "plugin")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        listener.listen()
        os.write(_handshake, f"1|1|unix|{path}|grpc\n".encode())
        while True:
            with listener.accept()[0] as peer:
                _Connection(peer, answer).run()


def _header(name: str, value: str) -> bytes:
    return b"\0" + bytes([len(name)]) + name.encode() + bytes([len(value)]) + value.encode()


class _Connection:
    def __init__(self, peer: socket.socket, answer: Callable[[bytes], bytes]) -> None:
        self.peer, self.answer = peer, answer
        self.calls: dict[int, bytearray] = {}
        self.replies: dict[int, bytes] = {}  # what has yet to be sent
        self.credit = {0: _FIRST_WINDOW}  # bytes that may be sent on each stream, and under 0 in all
        self.first_credit = _FIRST_WINDOW

    def run(self) -> None:
        self.send(_SETTINGS, 0, 0, struct.pack(">HI", _WINDOW_SETTING, _WIDE_WINDOW))
        self.send(_WINDOW_UPDATE, 0, 0, struct.pack(">I", _WIDE_WINDOW))
        with self.peer.makefile("rb") as frames:
            frames.read(_PREFACE_SIZE)
            while len(head := frames.read(9)) == 9:
                size, kind, flags, stream = struct.unpack(">IBBI", b"\0" + head)
                self.receive(kind, flags, stream, frames.read(size))
                self.flush()

    def send(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        self.peer.sendall(struct.pack(">IBBI", len(payload), kind, flags, stream)[1:] + payload)

    def receive(self, kind: int, flags: int, stream: int, payload: bytes) -> None:
        if kind == _SETTINGS and not flags & _ACK:
            self.first_credit = dict(struct.iter_unpack(">HI", payload)).get(_WINDOW_SETTING, self.first_credit)
            self.send(_SETTINGS, _ACK, 0, b"")
        elif kind == _PING and not flags & _ACK:
            self.send(_PING, _ACK, 0, payload)
        elif kind == _HEADERS:
            self.calls[stream], self.credit[stream] = bytearray(), self.first_credit
        elif kind == _WINDOW_UPDATE and stream in self.credit:
            self.credit[stream] += int.from_bytes(payload, "big")
        elif kind == _RESET:
            self.forget(stream)
        elif kind == _DATA and stream in self.calls:
            self.calls[stream] += payload
            if flags & _END_STREAM:
                self.respond(stream, bytes(self.calls.pop(stream)))

    def respond(self, stream: int, message: bytes) -> None:
        if message:
            self.send(_WINDOW_UPDATE, 0, 0, struct.pack(">I", len(message)))
        self.send(
            _HEADERS, _END_HEADERS, stream, _header(":status", "200") + _header("content-type", "application/grpc")
        )
        # go-plugin's own methods take an empty message and a Call never is one, so the path need not be read.
        if call := message[_PREFIX.size :]:
            reply = self.answer(call)
            self.replies[stream] = _PREFIX.pack(0, len(reply)) + reply
        else:
            self.finish(stream, _UNIMPLEMENTED)

    def flush(self) -> None:
        for stream, rest in list(self.replies.items()):
            while (size := min(len(rest), _MAX_FRAME, self.credit[0], self.credit[stream])) > 0:
                self.send(_DATA, 0, stream, rest[:size])
                self.replies[stream] = rest = rest[size:]
                self.credit[0] -= size
                self.credit[stream] -= size
            if not rest:
                self.finish(stream, _OK)

    def finish(self, stream: int, status: str) -> None:
        self.send(_HEADERS, _END_HEADERS | _END_STREAM, stream, _header("grpc-status", status))
        self.forget(stream)

    def forget(self, stream: int) -> None:
        for table in (self.calls, self.replies, self.credit):
            table.pop(stream, None)
