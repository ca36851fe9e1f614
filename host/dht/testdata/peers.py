"""Runs real hivemind peers on loopback for the Go tests.

Each line of input is a Python expression over the functions below, and each line
of output is its value as JSON.
"""

import json
import os
import signal
import sys
import time

import torch

# hivemind's expert layers, which the DHT does not use, need this at import.
if not hasattr(torch.jit, "script"):
    torch.jit.script = lambda function: function

import hivemind
from hivemind.dht.crypto import RSASignatureValidator

peers = []
signer = RSASignatureValidator()


def start(*initial_peers, signed=False, **options):
    peer = hivemind.DHT(
        initial_peers=initial_peers,
        host_maddrs=["/ip4/127.0.0.1/tcp/0"],
        nat_port_map=False,
        record_validators=[signer] if signed else [],
        start=True,
        **options,
    )
    peers.append(peer)
    return " ".join(str(addr) for addr in peer.get_visible_maddrs())


def store(peer, key, value, subkey=None, ttl=600):
    return repr(peers[peer].store(key, value, time.time() + ttl, subkey=subkey))


def get(peer, key):
    found = peers[peer].get(key, latest=True)
    return repr(found and found.value)


def get_subkeys(peer, key):
    found = peers[peer].get(key, latest=True).value
    return repr(sorted((repr(subkey), entry.value) for subkey, entry in found.items()))


async def _known(_, node):
    return sorted(str(peer_id) for peer_id in node.protocol.routing_table.peer_id_to_uid)


def known(peer):
    return " ".join(peers[peer].run_coroutine(_known))


class Timed:
    """Times a call inside the peer's process, which leaves out the cost of reaching it."""

    def __init__(self, work, keys):
        self.work, self.keys = work, keys

    async def __call__(self, _, node):
        values = [os.urandom(64) for _ in self.keys]
        began = time.perf_counter()
        if self.work == "store":
            results = await node.store_many(self.keys, values, time.time() + 600)
        else:
            sufficient = float("inf") if self.work == "latest" else None
            results = await node.get_many(self.keys, sufficient)
        elapsed = time.perf_counter() - began
        assert all(results.values()), f"{self.work} failed"
        return elapsed


def timed(peer, work, keys):
    return repr(peers[peer].run_coroutine(Timed(work, keys.split())))


signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    for line in sys.stdin:
        signal.alarm(60)  # hivemind waits for ever on a value that it cannot decode
        print(json.dumps(eval(line)), flush=True)
        signal.alarm(0)
finally:
    for running in peers:
        running.shutdown()
