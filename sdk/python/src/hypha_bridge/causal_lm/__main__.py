import os
from pathlib import Path
from typing import Any

from .._bridge import Bridge
from .._errors import HyphaError, exit_on_error, require
from . import _hub, _settings, _source


def main() -> None:
    bridge = Bridge()
    task = bridge.task
    if task.role not in ("trainer", "replica"):
        raise HyphaError('it trains or serves; set kind = "train" or kind = "serve" in the job file')
    trusted = os.environ.get("HYPHA_ALLOW_COMMANDS") == "1"
    settings = _settings.parse(task.executor, trusted)
    if settings.from_scratch and task.role == "replica":
        raise HyphaError("executor.from_scratch would serve random weights; remove it, and name the trained model")
    if settings.lora and task.role == "replica":
        raise HyphaError("executor.lora is for training; remove it, and name the trained adapter in executor.model")
    require("transformers", "torch", "transformers")

    # A confined task's home is in its work folder. Any other has the user's cache and network.
    work = Path(task.work_dir)
    confined = not trusted or Path.home().is_relative_to(work)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    if confined and not settings.trust_remote_code:
        os.environ["HF_HUB_OFFLINE"] = "1"  # so that every download obeys fetch_hosts
    gatherer = _source.Gatherer(work, work, _hub.through_bridge(bridge) if confined else _hub.through_cache, trusted)
    first = gatherer.gather(settings)
    if first.adapter or settings.lora:
        require("transformers", "peft")

    # These take seconds to import, so a mistake in the job file is reported first.
    from . import _load, _serve, _train

    device = _load.device(task)

    def load(commit: str) -> tuple[Any, _source.Files]:
        files = gatherer.gather(settings, commit) if commit else first
        return _load.model(files, device, trusted, serving=task.role == "replica"), files

    if task.role == "trainer":
        _train.train(load, settings, bridge.data())
    else:
        _serve.serve(load("")[0], _load.tokenizer(first, trusted), settings, task.port)


with exit_on_error("causal-lm"):
    main()
