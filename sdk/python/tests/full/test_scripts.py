"""Scripts that bring their own data, as the trainers of real jobs."""

import collections
import re

import pytest
from safetensors.torch import load_file

from harness import SCRIPTS, job_file, run_job

TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]


def tally(folder, trainers=1, expect="succeeded", launcher=(), data=(), train=(), **wish):
    """Run scripts/tally.py, by default for two epochs of 101 rows. A lone trainer's steps are taken as they are."""
    file = job_file(
        folder,
        kind="train",
        workers={"retries": int("die" in wish)},
        executor={"command": ["python3", *launcher, SCRIPTS / "tally.py"], "records": folder, "rows": 101, **wish},
        data={"epochs": 2, **dict(data)},
        train={"samples_per_round": 20, "outer_rate": 1, "outer_momentum": 0, **dict(train)},
    )
    job = run_job(file, "--local", trainers, expect=expect)
    records = [path.read_text().splitlines() for path in sorted(folder.glob("*.txt"))]
    job["records"] = [[[int(word) for word in line.split()] for line in lines] for lines in records]
    if expect == "succeeded":
        job["counts"] = load_file(job["checkpoint"])["counts"].tolist()
    return job


@pytest.mark.parametrize(
    "wish",
    [
        {"processes": 2, "die": 23},
        {"ahead": 1, "accumulate": 2, "flush": True, "die": 23},
        {"ahead": 3, "train": {"fragments": 2}},
    ],
    ids=["loader processes", "read-ahead and accumulation", "read-ahead and streaming"],
)
def test_each_row_is_in_the_model_once_an_epoch(tmp_path, wish):
    job = tally(tmp_path, **wish)
    assert len(job["records"]) == 1 + ("die" in wish)
    assert (job["samples"], job["counts"], job["metrics"]["test_mean"]) == (202, [2] * 101, 2)


def test_last_batches_that_the_script_never_steps_are_as_in_its_plain_twin(tmp_path):
    job = tally(tmp_path, accumulate=4)
    assert (job["samples"], sum(job["counts"])) == (202, 48 * 4)
    assert "count as skipped" in job["log"]


def test_trainers_share_the_rows_in_whole_batches_and_draw_different_numbers(tmp_path):
    job = tally(tmp_path, 2, data={"drop_last": True}, processes=1, ahead=1, pause=0.01, train={"grace": "1m"})
    first, second = job["records"]
    assert {len(batch) - 1 for batch in first + second} == {4}
    counts = collections.Counter(row for _, *rows in first + second for row in rows)
    assert (job["samples"], counts.total(), max(counts.values())) == (200, 200, 2)
    assert first[0][0] != second[0][0]


def test_finish_ends_the_job_with_what_has_been_learnt(tmp_path):
    job = tally(tmp_path, finish=13)
    assert (job["samples"], sum(job["counts"]), len(job["records"][0])) == (52, 52, 13)


def test_script_that_keeps_its_loop_over_epochs_gets_a_warning(tmp_path):
    assert "call it once, and set data.epochs" in tally(tmp_path, again=True)["warnings"][0]


def test_sharded_ranks_are_one_trainer(tmp_path):
    job = tally(tmp_path, launcher=TORCHRUN, rows=104, ahead=1)
    assert [len(batches) for batches in job["records"]] == [26, 26]
    assert (job["counts"], job["metrics"]["test_mean"]) == ([2] * 104, 2)


@pytest.mark.parametrize(
    ("wish", "cause"),
    [
        ({"copy": True, "rows": 100_000}, "call join after copying"),
        ({"rate": 0, "rows": 16}, "32 samples have changed no weight"),
        ({"diverge": True}, "its final test_mean is not a finite number"),
        ({"trainers": 2, "odd": True, "pause": 1}, r"its data has 10[12] rows, and the job's has 10[12]"),
        ({"trainers": 2, "split": True, "pause": 1}, "give random_split a seed"),
        ({"launcher": TORCHRUN, "fail": 3}, r"KeyError: \"the script's own\"\s*=+\s*python3: exit status 1$"),
    ],
    ids=["deep copy", "no change", "divergence", "lengths", "unseeded split", "error under torchrun"],
)
def test_job_fails_with_the_cause(tmp_path, wish, cause):
    job = tally(tmp_path, expect="failed", **wish)
    assert re.search(cause, job["reason"]), job["reason"]
    assert job["samples"] < 1000
    assert "fail" not in wish or "hypha_bridge" not in job["reason"]
    assert "diverge" not in wish or "test_mean" not in job["metrics"]
