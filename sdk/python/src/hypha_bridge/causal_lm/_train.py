"""Fine-tunes a causal language model."""

import contextlib
import fnmatch
import os
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from .._errors import HyphaError
from .._job import join
from .._orders import Data
from ._settings import Settings
from ._source import TOKENIZER_FILES

_Batch = dict[str, torch.Tensor]


def train(model: Any, folder: Path, settings: Settings, data: Data) -> None:
    _check_rows(model, data)
    _freeze(model, settings.freeze)
    if settings.gradient_checkpointing:
        # Later versions of transformers renamed it.
        enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
        enable()
    vocabulary = model.get_input_embeddings().weight.shape[0]
    trained = [p for p in model.train().parameters() if p.requires_grad]
    matrices, others = [p for p in trained if p.ndim > 1], [p for p in trained if p.ndim <= 1]
    groups: Any = [{"params": matrices, "weight_decay": settings.weight_decay}, {"params": others, "weight_decay": 0}]
    optimizer = torch.optim.AdamW(groups, fused=True)

    def parts(batch: _Batch) -> list[tuple[_Batch, float]]:
        """Cut a batch into micro-batches, each with its share of the mean."""
        rows, largest = len(batch["input_ids"]), int(batch["input_ids"].max())
        if largest >= vocabulary:
            raise HyphaError(
                f"the dataset has the token {largest}, and the model knows only {vocabulary}; "
                "tokenize the text with this model"
            )
        size = settings.micro_batch_size or rows
        return [
            ({name: values[at : at + size] for name, values in batch.items()}, min(size, rows - at) / rows)
            for at in range(0, rows, size)
        ]

    def evaluate(model: Any, batch: _Batch) -> dict[str, Any]:
        return {"loss": sum(model(**part, use_cache=False).loss * share for part, share in parts(batch))}

    def export(out: Path) -> None:
        for name in TOKENIZER_FILES:
            if (folder / name).exists():
                shutil.copyfile(folder / name, out / name)

    network = _parallel(model)
    job = join(network, evaluate=evaluate, export=export)
    for batch in job.batches():
        losses, micro_batches = [], parts(batch)
        for left, (part, share) in zip(reversed(range(len(micro_batches))), micro_batches, strict=True):
            # Ranks may differ in their number of micro-batches, so only the last is synchronised.
            with network.no_sync() if left and network is not model else contextlib.nullcontext():
                loss = network(**part, use_cache=False).loss * share
                loss.backward()
            losses.append(loss.detach())
        if settings.max_grad_norm:
            torch.nn.utils.clip_grad_norm_(trained, settings.max_grad_norm)
        for group in optimizer.param_groups:
            group["lr"] = settings.rate(job.progress)
        optimizer.step()
        optimizer.zero_grad()
        job.step(loss=sum(losses))
    if network is not model:
        torch.distributed.destroy_process_group()


def _check_rows(model: Any, data: Data) -> None:
    shape = next((column.shape for column in data.tensors if column.name == "input_ids"), ())
    if len(shape) != 1 or (data.kind != "text" and all(column.name != "labels" for column in data.tensors)):
        raise HyphaError("the dataset does not hold rows of tokens; make one with: python -m hypha_bridge.tokenize")
    limit = getattr(model.config, "max_position_embeddings", None)
    if limit and shape[0] > limit:
        raise HyphaError(f"the dataset's rows have {shape[0]} tokens, and the model takes {limit}; lower --context")


def _freeze(model: Any, patterns: Iterable[str]) -> None:
    parameters = dict(model.named_parameters(remove_duplicate=False))
    for pattern in patterns:
        names = fnmatch.filter(parameters, pattern)
        if not names:
            raise HyphaError(f'executor.freeze: "{pattern}" matches no name, such as "{next(iter(parameters))}"')
        for name in names:
            parameters[name].requires_grad_(False)


def _parallel(model: Any) -> Any:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return model
    torch.distributed.init_process_group("gloo" if model.device.type == "cpu" else "nccl")
    return torch.nn.parallel.DistributedDataParallel(model)
