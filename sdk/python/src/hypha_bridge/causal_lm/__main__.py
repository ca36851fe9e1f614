import os
from pathlib import Path

from .._bridge import Bridge
from .._errors import HyphaError, exit_on_error, require
from . import _settings, _source


def main() -> None:
    bridge = Bridge()
    if bridge.task.role not in ("trainer", "replica"):
        raise HyphaError('it trains or serves; set kind = "train" or kind = "serve" in the job file')
    trusted = os.environ.get("HYPHA_ALLOW_COMMANDS") == "1"
    settings = _settings.parse(bridge.task.executor, trusted)
    if settings.from_scratch and bridge.task.role == "replica":
        raise HyphaError("executor.from_scratch would serve random weights; remove it, and name the trained model")
    require("transformers", "torch", "transformers")

    # A confined task's home is in its work folder. Any other has the user's cache and network.
    confined = not trusted or Path.home().is_relative_to(bridge.task.work_dir)
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    if confined and not settings.trust_remote_code:
        os.environ["HF_HUB_OFFLINE"] = "1"  # so that every download obeys fetch_hosts
    hub = _source.through_bridge(bridge, settings) if confined else _source.through_cache(settings)
    folder = _source.gather(settings, Path(bridge.task.work_dir), hub, trusted)
    if adapter := _source.gather_adapter(settings, Path(bridge.task.work_dir), hub, trusted):
        require("peft", "peft")

    # These take seconds to import, so a mistake in the job file is reported first.
    from . import _load, _serve, _train

    model = _load.model(folder, adapter, settings, bridge.task, trusted)
    if bridge.task.role == "trainer":
        _train.train(model, folder, settings, bridge.data())
    else:
        _serve.serve(model, _load.tokenizer(folder, settings, trusted), bridge.task.port)


with exit_on_error("causal-lm"):
    main()
