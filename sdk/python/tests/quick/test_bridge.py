import json
import os
import sys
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


def test_package_imports_without_torch_and_join_names_what_is_missing():
    script = "import sys; sys.modules['torch'] = None; import hypha_bridge; print('imported'); hypha_bridge.join(None)"
    done = attempt(sys.executable, "-c", script, env={**os.environ, "PYTHONPATH": str(SOURCE)})
    assert done.stdout == "imported\n"
    assert 'package "torch" is not installed' in done.stderr
