"""The stock executor as a trainer, which takes turns at each batch with a plain peft loop. It times both."""

import json
import os
import runpy
import time
from pathlib import Path

import peft
import torch
from transformers import AutoModelForCausalLM

from hypha_bridge import Job, Task

settings = Task.current().executor
config = peft.LoraConfig(task_type="CAUSAL_LM", r=settings["lora"]["rank"], target_modules="all-linear")
model = peft.get_peft_model(
    AutoModelForCausalLM.from_pretrained(settings["model"], dtype=torch.float32), config
).train()
trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
optimizer = torch.optim.AdamW(trained, lr=2e-4, fused=True)
own_batches = Job.batches


def batches(job):
    """The trainer's time is all that is not the plain loop's, exchanges included."""
    steps, resumed = [], None
    for batch in own_batches(job):
        began = time.perf_counter()
        if steps:
            steps[-1]["trainer"] = began - resumed
            Path(os.environ["TIMES"]).write_text(json.dumps(steps[1:]))  # the first warms up
        model(**batch, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(trained, 1)
        optimizer.step()
        optimizer.zero_grad()
        resumed = time.perf_counter()
        steps.append({"tokens": batch["input_ids"].numel(), "plain": resumed - began})
        yield batch


Job.batches = batches
runpy.run_module("hypha_bridge.causal_lm", run_name="__main__")
