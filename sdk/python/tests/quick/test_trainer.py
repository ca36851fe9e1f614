"""The trainer against scripted orders, with a model whose weights each grow by one for every row."""

import dataclasses
import io
import json
import os
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from harness import attempt, until
from hypha_bridge import BridgeError, Data, HyphaError
from hypha_bridge._orders import Training
from hypha_bridge._tensorfile import Info, raw
from hypha_bridge._training import codecs
from hypha_bridge._training.model import CHUNK, Kind, Tensor
from hypha_bridge._training.replica import Replica
from hypha_bridge._training.rows import shuffle
from hypha_bridge._training.trainer import Trainer
from standin import pack, unpack, update


class Model:
    scores = True

    def __init__(self, size=512, first=0):
        self.arrays = {
            "w": np.full(size, first, np.float32),
            "mean": np.zeros(2, np.float32),
            "count": np.zeros((), np.int64),
            "fixed": np.full(3, first, np.int64),
        }
        self.tensors = [
            Tensor(Info("w", "F32", (size,)), Kind.WEIGHT),
            Tensor(Info("mean", "F32", (2,)), Kind.BUFFER),
            Tensor(Info("count", "I64", ()), Kind.COUNTER),
            Tensor(Info("fixed", "I64", (3,)), Kind.FROZEN),
        ]
        self.batches, self.progress = [], []
        self.losses = []  # that each batch reports

    def read(self, tensor, span):
        return raw(self.arrays[tensor.info.name]).view(tensor.unit)[span.start : span.stop]

    def write(self, tensor, span, values):
        self.read(tensor, span)[:] = values
        return values

    def evaluate(self, batches):
        return {"w": float(self.arrays["w"][0]), "rows": (rows := sum(batch.rows for batch in batches))}, rows

    def export(self, folder, final):
        (folder / "model.safetensors").write_bytes(pack(w=self.arrays["w"]))
        (folder / ".gitattributes").touch()


class Job:
    def __init__(self, bridge, pool):
        self.bridge, self._pool = bridge, pool
        self.slices = [bridge.blob(pack(id=np.arange(10 * n, 10 * n + 10)), dataset=True) for n in range(2)]
        first = pack(
            {"format": "hypha.base/1", "buffers": '["mean"]'},
            w=np.full(512, 100, np.float32),
            mean=np.zeros(2, np.float32),
            count=np.zeros((), np.int64),
        )
        frozen = pack({"format": "hypha.frozen/1"}, fixed=np.full(3, 100))
        self.base = {"weights": bridge.blob(first), "frozen": bridge.blob(frozen)}
        self.training = {"seed": 7, "batch_size": 4, "samples": 40, "fragments": 1, "stripes": 1, "codec": "none"}
        self.training["data"] = {"tensors": [{"name": "id", "dtype": "I64", "shape": []}]}

    def start(self, model=None):
        self.model = model or Model()
        self.order(start=None)
        self.ending = self._pool.submit(self._train)

    def _train(self):
        trainer = Trainer(self.bridge.task, self.model)
        for batch in trainer.batches():
            self.model.batches.append(batch.tensors["id"].view(np.int64).ravel().tolist())
            self.model.progress.append(trainer.progress)
            for name in ("w", "mean", "count"):
                self.model.arrays[name] += batch.rows
            trainer.record({"rows": batch.rows, "broken": float("nan")}, batch.rows)
            for loss in self.model.losses:
                trainer.record({"loss": loss}, 1)

    def order(self, generation=1, start=0, **trainer):
        start = {"version": start} if start == 0 else start
        order = {"generation": generation, "training": self.training, "base": self.base, "start": start}
        self.bridge.order({**order, "trainer": trainer, "of_a_later_version": 1})

    def turn(self, number, samples, needs=None):
        ranges = [{"epoch": 0, "slice": n, "start": 4, "end": 10, "blob": self.slices[n]} for n in range(2)]
        needs = number if needs is None else needs
        return {"number": number, "needs": needs, "samples": samples, "ranges": ranges, "before": 10, "total": 20}

    def update(self, turn, value, size=512, **more):
        if self.training["fragments"] == 1 or turn % 2 == 1:
            more["buffers"] = np.full(256, 0.5, np.float32)
        if turn % self.training["fragments"] == 0:
            more["counters"] = np.array([77])
        return {"turn": turn, "stripes": [self.bridge.blob(update(turn, np.full(size, value, np.float32), **more))]}

    def wait(self, condition):
        """Wait for a report that meets the condition."""
        until(lambda: self.ending.done() or (self.bridge.report and condition(self.bridge.report)))
        if self.ending.done():
            self.ending.result()
        return self.bridge.report

    def delta(self, turn):
        report = self.wait(lambda report: any(sent["turn"] == turn for sent in report["sent"]))
        (blob,) = next(sent["stripes"] for sent in report["sent"] if sent["turn"] == turn)
        delta = unpack(self.bridge.files[blob["digest"]])
        return {**delta, "weights": set(delta["weights"].view(np.float32).ravel())}


@pytest.fixture
def job(bridge):
    with ThreadPoolExecutor(1) as pool:
        job = Job(bridge, pool)
        yield job
        job.order(done=True)


def test_turn_trains_on_its_rows_and_sends_the_progress(job):
    job.start()
    job.order(turns=[job.turn(0, 10)])
    delta = job.delta(0)
    rows = [*shuffle(7, 0, 0, 10)[4:], *(10 + shuffle(7, 0, 1, 10)[4:8])]
    assert job.model.batches == [rows[:4], rows[4:8], rows[8:]]
    assert job.model.progress == [10 / 40, 18 / 40, 26 / 40]
    assert delta["weights"] == {10}
    assert delta["buffers"][:3].tolist() == [10, 10, 0]
    assert delta["counters"].view(np.int64).tolist() == [10]
    (sent,) = job.bridge.report["sent"]
    assert (sent["samples"], sent["metrics"]) == (10, {"rows": 3.6})


def test_a_turn_tells_how_many_of_its_last_losses_were_not_finite(job):
    job.start()
    job.model.losses = [float("nan"), 0.5, float("nan"), float("inf")]
    job.order(turns=[job.turn(0, 10)])
    job.delta(0)
    (sent,) = job.bridge.report["sent"]
    assert (sent["lost"], sent["not_finite"]) == (2, ["broken", "loss"])


def test_newcomer_takes_the_jobs_weights_and_publishes_none(job):
    job.start(Model(first=5))
    job.order()
    job.wait(lambda report: report["version"] == 0)
    assert set(job.model.arrays["w"]) == set(job.model.arrays["fixed"]) == {100}
    assert job.bridge.published == []


def test_frozen_tensors_are_seeded_apart_from_what_is_exchanged(job):
    job.start(Model(first=5))
    job.order(start=None, seed=True)
    base = job.wait(lambda report: report["base"])["base"]
    assert unpack(job.bridge.files[base["weights"]["digest"]]).keys() == {"w", "mean", "count"}
    assert unpack(job.bridge.files[base["frozen"]["digest"]])["fixed"].tolist() == [5, 5, 5]


def test_streaming_keeps_the_progress_made_since_sending(job):
    job.training["fragments"] = 2
    job.start()
    turns = [job.turn(0, 4), job.turn(1, 3, needs=0), job.turn(2, 2, needs=1)]
    job.order(turns=turns)
    assert (job.delta(0)["weights"], job.delta(1)["weights"]) == ({4}, {7})
    job.order(turns=turns[1:], updates=[job.update(0, 200, size=256)])
    assert job.delta(2)["weights"] == {3 + 2}
    assert job.model.arrays["w"].tolist() == [205] * 256 + [109] * 256
    assert len(job.bridge.published) == 2, "the closed turn's delta is withdrawn"


def test_new_stint_returns_to_the_global_weights(job):
    job.start()
    job.order(turns=[job.turn(0, 4)])
    job.delta(0)
    job.order(stint=1, turns=[job.turn(0, 2)])
    job.wait(lambda report: report["stint"] == 1)
    assert job.delta(0)["weights"] == {2}
    assert set(job.model.arrays["w"]) == {102}


def test_new_generation_loads_the_checkpoint_and_catches_up(job):
    job.start()
    job.order(updates=[job.update(turn, 1) for turn in range(9)])
    job.wait(lambda report: report["version"] == 9)
    stripe = pack(
        {"format": "hypha.stripe/1", "version": "3", "stripe": "0"},
        weights=np.full(512, 30, np.float32),
        buffers=np.zeros(256, np.float32),
        counters=np.zeros(8, np.uint8),
    )
    start = {"version": 3, "stripes": [{"weights": job.bridge.blob(stripe)}]}
    job.order(generation=2, start=start)
    job.wait(lambda report: (report["generation"], report["version"]) == (2, 3))
    assert set(job.model.arrays["w"]) == {30}
    job.order(generation=2, start=start, updates=[job.update(3, 40)])
    job.wait(lambda report: report["version"] == 4)
    assert [set(job.model.arrays[name].ravel()) for name in ("w", "mean", "count")] == [{40}, {0.5}, {77}]


def test_update_that_leads_elsewhere_is_not_trained_on(job, caplog):
    job.start()
    job.order(updates=[job.update(0, 1, digest=bytes(32))], turns=[job.turn(1, 4)])
    with pytest.raises(HyphaError, match="differ from the aggregator's, even after reloading"):
        job.wait(lambda _: False)
    assert job.model.batches == []
    assert caplog.text.count("reloading the weights") == 2


def test_evaluation_sees_the_global_weights_and_leaves_the_local_ones(job):
    job.start()
    job.order(turns=[job.turn(0, 4)])
    job.delta(0)
    job.order(evaluate={"id": 1, "version": 0, "slices": job.slices, "final": True})
    evaluated = job.wait(lambda report: report["evaluated"])["evaluated"]
    assert evaluated["metrics"] == {"w": 100, "rows": 20}
    ((name, blob),) = evaluated["files"].items()
    assert (name, set(unpack(job.bridge.files[blob["digest"]])["w"])) == ("model.safetensors", {100})
    assert set(job.model.arrays["w"]) == {104}


def test_another_shape_fails_with_the_tensors_name(job):
    job.start(Model(size=500))
    job.order()
    with pytest.raises(HyphaError, match=r'"w" is a weight tensor, F32 \[500\], but in the job\'s .* \[512\]'):
        job.wait(lambda _: False)


def test_weights_that_are_not_finite_are_never_seeded(job):
    model = Model()
    model.arrays["w"][9] = np.nan
    job.start(model)
    job.order(start=None, seed=True)
    with pytest.raises(HyphaError, match='"w" holds NaN'):
        job.wait(lambda _: False)


def test_lost_bridge_fails_the_trainer(job):
    job.start()
    job.wait(lambda _: True)
    job.bridge.answers["/rounds/order"] = 503, {"error": "unavailable", "detail": "the lease is over"}
    job.order()
    with pytest.raises(BridgeError, match="the lease is over"):
        job.wait(lambda _: False)


def test_job_without_orders_names_the_kind_to_set(job):
    job.start()
    job.wait(lambda _: True)
    job.bridge.answers["/rounds/order"] = 400, {"error": "bad_request", "detail": "no orders"}
    job.order()
    with pytest.raises(BridgeError, match='set kind = "train"'):
        job.wait(lambda _: False)


def test_refused_report_fails_a_trainer_that_has_nothing_more_to_say(job):
    job.bridge.answers["/rounds/report"] = 400, {"error": "bad_request", "detail": "the report is malformed"}
    job.start()
    with pytest.raises(BridgeError, match="the report is malformed"):
        job.wait(lambda _: False)


def test_model_without_scores_is_not_moved_for_an_evaluation(job):
    job.start()
    job.order()
    job.wait(lambda report: report["version"] == 0)
    job.model.scores, job.model.write = False, None
    job.order(evaluate={"id": 1, "version": 0, "slices": job.slices})
    assert job.wait(lambda report: report["evaluated"])["evaluated"]["metrics"] == {}


@pytest.mark.parametrize(("leaving", "last_words"), [("break", []), ("raise KeyError(7)", ["KeyError: 7"])])
def test_script_that_leaves_the_loop_and_keeps_its_iterator_ends_plainly(job, leaving, last_words):
    job.order(turns=[job.turn(0, 10)])
    script = f"""
import hypha_bridge, test_trainer
kept = test_trainer.Trainer(hypha_bridge.Task.current(), test_trainer.Model()).batches()
for batch in kept:
    {leaving}
"""
    env = {"JOB_JSON": json.dumps(dataclasses.asdict(job.bridge.task)), "PYTHONPATH": os.pathsep.join(sys.path)}
    assert attempt(sys.executable, "-B", "-c", script, env=env).stderr.splitlines()[-1:] == last_words


def test_what_a_codec_loses_is_sent_later_unless_the_work_is_written_off(tmp_path):
    model = Model(CHUNK + 512)
    step = np.random.default_rng(0).standard_normal(CHUNK + 512, np.float32)
    codec, _ = codecs.named("int4")

    def send():
        replica.write_delta(file := io.BytesIO(), 0, 0)
        return codec.decode(unpack(file.getvalue())["weights"]).ravel()

    with closing(Replica(model, Training(0, 1, 1, 1, 1, "int4", Data()), tmp_path)) as replica:
        replica.rewind()
        model.arrays["w"] += step
        first, second = send(), send()
        assert np.abs(first + second - step).max() < np.abs(first - step).max() / 10
        replica.rewind()
        assert not send().any()


@pytest.mark.parametrize("codec", ["none", "int4"])
def test_trainer_holds_two_extra_copies(tmp_path, codec):
    size = 1 << 23
    model = Model(size)
    tracemalloc.start()
    try:
        with closing(Replica(model, Training(0, 1, 1, 1, 1, codec, Data()), tmp_path)) as replica:
            replica.rewind()
            with (tmp_path / "delta").open("wb") as file, replica.showing_global():
                replica.write_delta(file, 0, 0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak / (4 * size) == pytest.approx(2, abs=0.1)
