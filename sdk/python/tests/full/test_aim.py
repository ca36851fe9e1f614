import json
import urllib.error
import urllib.request

import pytest

from harness import CACHE, Background, job_file, need, run, run_job

READ = """
import aim, json, sys
repo, series = aim.Repo(sys.argv[1]), {}
for run in (aim.Run(name, repo=repo, read_only=True) for name in repo.list_all_runs()):
    for metric in run.metrics():
        steps, (values, *_) = metric.data.items_list()
        series[f"{run.name} {metric.context['worker_id']} {metric.name}"] = list(zip(steps, values))
print(json.dumps(series))
"""


def test_aim_repository_holds_a_runs_loss(tmp_path, fashion, monkeypatch):
    python = need(CACHE / "aim/bin/python", "run .ci/python setup")
    monkeypatch.setenv("AIM_UI_TELEMETRY_ENABLED", "0")
    with Background(python, "-m", "hypha_bridge.aim", "--repo", tmp_path / "aim", "--port", 0) as connector:
        url = connector.expect(r"http://\S+")

        def post(**changes):
            body = {"worker_id": "w", "round": 0, "metric_name": "m", "value": 1, **changes}
            urllib.request.urlopen(url + "/status", json.dumps(body).encode()).close()

        for bad in ({"round": "1"}, {"value": float("nan")}, {"metric_name": None}):
            with pytest.raises(urllib.error.HTTPError, match="400"):
                post(**bad)
        post()
        post(round=1, value=0.5)
        file = job_file(
            tmp_path,
            kind="train",
            workers={"executor": "mlp"},
            data={"dataset": fashion},
            train={"samples_per_round": 12_000},
            metrics={"aim_url": url + "/fashion"},
        )
        job = run_job(file, "--local", 1)
    assert connector.process.returncode == 0, connector.output

    series = json.loads(run(python, "-c", READ, tmp_path / "aim").stdout)
    assert series["hypha w m"] == [[0, 1], [1, 0.5]]
    rounds, losses = zip(*series["fashion all loss"], strict=True)
    assert rounds == (1, 2, 3, 4, 5)
    assert losses[0] > losses[-1] == job["metrics"]["loss"]
    assert f"fashion {job['workers'][0]['peer_id']} loss" in series
