"""Merge a LoRA adapter into its base, so that the model loads with from_pretrained alone."""

import argparse
import os
import tempfile
from pathlib import Path

from ._errors import HyphaError, exit_on_error, require
from ._folders import staged
from .causal_lm import _hub, _source
from .causal_lm._settings import Settings

__all__: list[str] = []  # it is a command


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m hypha_bridge.merge", description=__doc__, epilog="example: %(prog)s tuned --out merged"
    )
    parser.add_argument("adapter", type=Path, help="the folder that a job with executor.lora wrote")
    parser.add_argument("--out", type=Path, required=True, help="a new or an empty folder")
    parser.add_argument("--base", help="a hub name or a folder (default: the one that the adapter names)")
    parser.add_argument(
        "--dtype",
        choices=("float32", "bfloat16"),
        default="float32",
        help="bfloat16 halves the size, but rounds the adapter's smallest changes away (default: float32)",
    )
    options = parser.parse_args()
    if not (options.adapter / _source.ADAPTER_CONFIG).is_file():
        parser.error(f"{options.adapter} has no {_source.ADAPTER_CONFIG}, so it holds no adapter")
    return options


def _main() -> None:
    options = _options()
    with exit_on_error("hypha_bridge.merge"), staged(options.out) as out, tempfile.TemporaryDirectory() as scratch:
        require("transformers", "torch", "transformers", "peft")
        adapter = os.fspath(options.adapter)
        settings = Settings(options.base, weights=adapter) if options.base else Settings(adapter)
        try:
            files = _source.Gatherer(Path.cwd(), Path(scratch), _hub.through_cache, trusted=True).gather(settings)
        except _source.NoBase as error:
            raise HyphaError(f"{error.cause}; say where it is with --base") from None

        import torch

        from .causal_lm import _load

        model = _load.model(files, torch.device("cpu"), trusted=True, serving=False)
        model.to(getattr(torch, options.dtype)).save_pretrained(out)
        _source.copy_tokenizer(files.folder, out)
    print(f"{options.out}: {model.num_parameters():,} weights in {options.dtype}")


if __name__ == "__main__":
    _main()
