"""Trains a workload, as a job's trainer or plainly.

train.py WORKLOAD RATE SEED                             under hypha
train.py WORKLOAD RATE SEED DATA SHARE BATCH EPOCHS     plainly, on that share of the rows; prints the held-out loss
"""

import sys
import time
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional as F

import hypha_bridge


class Transformer(nn.Module):
    """Two layers of width 64, over 64 bytes."""

    def __init__(self):
        super().__init__()
        self.bytes = nn.Parameter(0.05 * torch.randn(256, 64))
        self.places = nn.Parameter(torch.zeros(64, 64))
        options = {"dropout": 0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList([nn.TransformerEncoderLayer(64, 2, 256, **options) for _ in range(2)])
        self.out = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 256))
        self.register_buffer("future", torch.full((64, 64), -torch.inf).triu(1), persistent=False)

    def forward(self, text):
        state = F.embedding(text, self.bytes) + self.places
        for layer in self.layers:
            state = layer(state, self.future, is_causal=True)
        return self.out(state)


def build(workload):
    if workload == "transformer":
        return Transformer()
    if workload == "convolutional":
        import fashion

        return fashion.network()
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(workload).train()


def score(model, batch):
    if workload == "convolutional":
        return {"loss": F.cross_entropy(model(batch["inputs"][:, None] / 255), batch["labels"])}
    text = next(iter(batch.values())).long()
    guesses = model(text[:, :-1])
    return {"loss": F.cross_entropy(getattr(guesses, "logits", guesses).flatten(0, 1), text[:, 1:].flatten())}


def read(folder):
    slices = [load_file(path) for path in sorted(folder.glob("*.safetensors"))]
    return {name: torch.cat([tensors[name] for tensors in slices]) for name in slices[0]}


def pick(rows, chosen):
    return {name: values[chosen] for name, values in rows.items()}


def count(rows):
    return len(next(iter(rows.values())))


workload, rate, seed, *plain = sys.argv[1:]
torch.set_num_threads(1)
torch.manual_seed(int(seed))
model = build(workload)
optimizer = torch.optim.AdamW(model.parameters(), float(rate), fused=True)


def step(batch, progress):
    loss = score(model, batch)["loss"]
    loss.backward()
    if workload != "convolutional":  # which is as in examples/pytorch
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.param_groups[0]["lr"] = float(rate) * min((progress + 0.002) / 0.03, 1, (1 - progress) / 0.3)
    optimizer.step()
    optimizer.zero_grad()
    return loss


if plain:
    train, test = read(Path(plain[0])), read(Path(plain[0], "test"))
    own = torch.randperm(count(train))[: int(float(plain[1]) * count(train))]
    batches = torch.cat([own[torch.randperm(len(own))] for _ in range(int(plain[3]))]).split(int(plain[2]))
    for number, chosen in enumerate(batches):
        step(pick(train, chosen), number / len(batches))
    with torch.no_grad():
        parts = torch.arange(count(test)).split(int(plain[2]))
        print(float(sum(score(model.eval(), pick(test, part))["loss"] * len(part) for part in parts) / count(test)))
else:
    spent = []  # each call's function, and its seconds

    def timed(function, *args):
        began = time.perf_counter()
        result = function(*args)
        spent.append((function, time.perf_counter() - began))
        return result

    job = hypha_bridge.join(model, evaluate=lambda *args: timed(score, *args))
    for batch in job.batches():
        job.step(loss=timed(step, batch, job.progress))
    # Utilisation leaves out what comes before a trainer's first step, and after the last round.
    steps = [i for i, (function, _) in enumerate(spent) if function is step]
    between = spent[steps[0] : steps[-1] + 1] if steps else []
    stepping, scoring = (sum(seconds for function, seconds in between if function is f) for f in (step, score))
    print(f"stepped for {stepping:.3f} s, and scored for {scoring:.3f} s", flush=True)
