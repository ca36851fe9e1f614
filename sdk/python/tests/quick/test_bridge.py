import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timezone

import pytest

from harness import SOURCE, attempt
from hypha_bridge import Bridge, BridgeError, HyphaError, Task


def test_outside_a_job_the_error_says_how_to_start_one(monkeypatch):
    monkeypatch.delenv("JOB_JSON", raising=False)
    with pytest.raises(HyphaError, match="hypha job run"):
        Bridge()


def test_printing_a_task_shows_no_setting(monkeypatch):
    monkeypatch.setenv("JOB_JSON", json.dumps({"work_dir": "w", "socket_path": "s", "executor": {"token": "hf_x"}}))
    assert Task.current().executor == {"token": "hf_x"}
    assert "hf_x" not in repr(Task.current())


def test_refusal_keeps_its_code_and_the_bridge_works_on(bridge):
    bridge.answers["/resources/fetch"] = 403, {"error": "forbidden", "detail": "not in fetch_hosts"}
    bridge.answers["/dht/get"] = 404, {"error": "not_found", "detail": "no such key"}
    with Bridge(bridge.task) as client:
        with pytest.raises(BridgeError, match="not in fetch_hosts") as refusal:
            client.fetch("http://127.0.0.1/file")
        assert refusal.value.code == "forbidden"
        assert client.get("absent") is None


@pytest.mark.parametrize(("stamp", "micros"), [("05Z", 0), ("05.25Z", 250000), ("05.123456789+00:00", 123456)])
def test_expiry_is_read_however_go_spells_it(bridge, stamp, micros):
    bridge.answers["/dht/get"] = 200, {"value": 1, "expires": f"2030-01-02T03:04:{stamp}"}
    with Bridge(bridge.task) as client:
        assert client.get("key").expires == datetime(2030, 1, 2, 3, 4, 5, micros, timezone.utc)


@contextmanager
def answering(bridge, reply):
    """Give a Bridge whose host answers one request with those bytes, and hangs up."""
    path = bridge.task.socket_path + "2"
    with socket.create_server(path, family=socket.AF_UNIX) as server, ThreadPoolExecutor(1) as pool:

        def answer():
            with server.accept()[0] as connection:
                connection.recv(4096)
                connection.sendall(reply)

        pool.submit(answer)
        with Bridge(Task("work", path)) as client:
            yield client


def test_events_are_read_across_chunks(bridge):
    pieces = [b'data: {"path": "a", "si', b'ze": 1}\n\ndata: {"path": "b", "size": 2}\n', b"\n", b""]
    body = b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces)
    with answering(bridge, b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + body) as client:
        files = client.receive()
        assert [next(files).path.name, next(files).size] == ["a", 2]
        with pytest.raises(BridgeError, match="stopped delivering"):
            next(files)


@pytest.mark.parametrize(
    "reply",
    [
        b"",
        b"nonsense\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n[]",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n[]\r\n",
        b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n",
    ],
)
def test_broken_reply_means_that_the_bridge_is_unavailable(bridge, reply):
    with answering(bridge, reply) as client, pytest.raises(BridgeError, match="job bridge: ") as failure:
        client.peers()
    assert failure.value.code == "unavailable"


def test_package_imports_without_torch_and_join_names_what_is_missing():
    script = "import sys; sys.modules['torch'] = None; import hypha_bridge; print('imported'); hypha_bridge.join(None)"
    done = attempt(sys.executable, "-c", script, env={**os.environ, "PYTHONPATH": str(SOURCE)})
    assert done.stdout == "imported\n"
    assert 'package "torch" is not installed' in done.stderr
