"""One of some hivemind peers that average 8M weights as float16. It prints its address, and then its times."""

import json
import sys
import time

import torch

if not hasattr(torch.jit, "script"):  # which hivemind's expert layers need at import
    torch.jit.script = lambda function: function

import hivemind
from hivemind.averaging import DecentralizedAverager
from hivemind.averaging.control import AveragingStage
from hivemind.compression import Float16Compression

peers = int(sys.argv[1])
dht = hivemind.DHT(sys.argv[2:], host_maddrs=["/ip4/0.0.0.0/tcp/0"], start=True)
print(next(addr for addr in dht.get_visible_maddrs() if "/11." in str(addr)), flush=True)
averager = DecentralizedAverager(
    [torch.randn(1000, 1000) for _ in range(8)],
    dht,
    prefix="bench",
    target_group_size=peers,
    min_group_size=peers,
    compression=Float16Compression(),
    allow_state_sharing=False,
    start=True,
)
times = []
for _ in range(5):
    # The group is found before the clock starts, as it would be while they train.
    step = averager.step(wait=False, require_trigger=True, timeout=240)
    while not step.done() and step.stage != AveragingStage.AWAITING_TRIGGER:
        time.sleep(0.01)
    began = time.monotonic()
    step.allow_allreduce()
    assert len(step.result()) == peers
    times.append(time.monotonic() - began)
print(json.dumps(times[1:]), flush=True)
sys.stdin.read()
averager.shutdown()
dht.shutdown()
