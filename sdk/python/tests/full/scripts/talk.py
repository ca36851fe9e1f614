"""Uses each part of the bridge, beside one other worker."""

import json
import time
from pathlib import Path

import hypha_bridge

with hypha_bridge.Bridge() as bridge:
    while len(peers := bridge.peers()) < 2:
        time.sleep(0.05)
    me, other = (peer.peer_id for peer in sorted(peers, key=lambda peer: not peer.self))
    bridge.put("present", {"threads": 1}, subkey=me)
    while len(present := bridge.get("present").subkeys) < 2:
        time.sleep(0.05)

    Path("note").write_text(me)
    bridge.send("note", other)
    note = next(bridge.receive(other, folder="inbox"))
    try:
        bridge.send("../outside")
    except hypha_bridge.BridgeError as error:
        refusal = error.code
    bridge.metrics(score=0.5, broken=float("inf"))
    result = {
        "note": note.path.read_text() == note.from_peer == other,
        "present": present[other].value,
        "absent": bridge.get("absent"),
        "fetched": bridge.fetch(bridge.task.executor["url"]).path.read_text(),
        "refusal": refusal,
    }
    Path("outputs/result.json").write_text(json.dumps(result))
