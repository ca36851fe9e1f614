"""Times rounds of a trainer beside its plain twin, for BenchmarkPyTorchTrainer.

A round lasts from its first batch to the next round's, so it includes the
exchange. The twin takes turns with it, and its time is taken out. The turns
are short because a machine's speed drifts, and none is next to the exchange,
so that the hosts' work there counts against the trainer alone.
"""

import itertools
import json
import runpy
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch.utils.data import DataLoader, StackDataset

import hypha_bridge

STEPS, TURN = 100, 10
fashion = runpy.run_path("fashion.py")
settings = hypha_bridge.Task.current().executor
starts, plain, pauses = [], [], []
numbers, stepped = itertools.count(), [time.perf_counter()]


def before_step(plain_turn):
    number = next(numbers)
    if number % STEPS == 0:
        starts.append(time.perf_counter())
        pauses.append(starts[-1] - stepped[0])
        plain.append(0.0)
    if number % TURN == TURN // 2:
        began = time.perf_counter()
        plain_turn()
        plain[-1] += time.perf_counter() - began


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = fashion["network"]()

    def forward(self, inputs, labels):
        return {"loss": torch.nn.functional.cross_entropy(self.layers(inputs[:, None] / 255), labels)}


def stepper(model):
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.003)

    def step(batch):
        loss = model(**batch)["loss"]
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        return loss

    return step


def loop(data, plain_batches):
    model = Network()
    step, plain_step = stepper(model), stepper(Network())
    job = hypha_bridge.join(model)
    for batch in job.batches(data):
        before_step(lambda: [plain_step(next(plain_batches)) for _ in range(TURN)])
        job.step(loss=step(batch))
        stepped[0] = time.perf_counter()


def trainers(rows):
    """Each has a thread, and only one runs at a time. Neither has the main one, which allocates faster."""
    import transformers

    from hypha_bridge.transformers import Trainer

    go, done = threading.Semaphore(0), threading.Semaphore(0)

    class Twin(transformers.TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step % TURN == 0:
                done.release()
                go.acquire()

    class Clock(transformers.TrainerCallback):
        def on_step_begin(self, *_, **__):
            before_step(lambda: (go.release(), done.acquire()))

        def on_step_end(self, *_, **__):
            stepped[0] = time.perf_counter()

    def make(kind, callback, epochs):
        options = {"per_device_train_batch_size": 64, "save_strategy": "no", "disable_tqdm": True}
        arguments = transformers.TrainingArguments(num_train_epochs=epochs, learning_rate=0.003, **options)
        return kind(Network(), arguments, train_dataset=rows, callbacks=[callback])

    twin, ours = make(transformers.Trainer, Twin(), 100), make(Trainer, Clock(), 3)
    threading.Thread(target=twin.train, daemon=True).start()
    done.acquire()
    with ThreadPoolExecutor() as pool:
        pool.submit(ours.train).result()
    assert abs(twin.state.global_step - ours.state.global_step) <= TURN, "both must do the same work"


if settings["case"] == "slices":
    loop(None, fashion["batches"](settings["dataset"], size=64, epochs=100))
elif settings["case"] == "DataLoader":
    loader = DataLoader(StackDataset(**fashion["rows"](settings["dataset"])), 64, shuffle=True, num_workers=2)
    loop(loader, (batch for _ in range(100) for batch in loader))
else:
    trainers(StackDataset(**fashion["rows"](settings["dataset"])))

rounds = [
    {"plain": p, "trainer": end - start - p, "exchange": pause}
    for start, end, p, pause in zip(starts, starts[1:], plain, pauses[1:], strict=False)
]
Path(settings["times"]).write_text(json.dumps(rounds))
