"""Fine-tunes a causal language model."""

import contextlib
import fnmatch
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

from .. import _chat
from .._errors import HyphaError
from .._job import join
from .._orders import Data
from .._training.measures import Weighted
from . import _source
from ._loss import Loss
from ._settings import Settings
from ._source import Files


def train(load: Callable[[str], tuple[Any, Files]], settings: Settings, data: Data) -> None:
    """`load` returns the model at a commit, or with "" at the job file's revision."""

    def prepared(commit: str) -> tuple[Any, Files]:
        model, files = load(commit)
        _prepare(model, settings, data)
        return model, files

    model: Any
    if settings.lora:
        from ._lora import Adapter

        model = Adapter(prepared)
        loss = Loss(model.whole, settings)
    else:
        model, files = prepared("")
        loss = Loss(model, settings)

    def export(out: Path) -> None:
        _export_tokenizer((model.files if settings.lora else files).folder, out, data)
        if not settings.lora:
            model.config.dtype = torch.float32  # a frozen first layer would have from_pretrained round the rest
            model.config.save_pretrained(out)

    _loop(model.train(), loss, export, settings)


def _prepare(model: Any, settings: Settings, data: Data) -> None:
    _check_rows(model, data)
    _freeze(model, settings.freeze)
    if settings.dtype == "bfloat16":
        _keep_master_weights(model, narrow_frozen=not settings.lora)  # an adapter's base was loaded narrow
    if settings.gradient_checkpointing:
        # Later versions of transformers renamed it.
        enable = getattr(model, "activation_checkpointing_enable", None) or model.gradient_checkpointing_enable
        enable()


def _export_tokenizer(folder: Path, out: Path, data: Data) -> None:
    """A model that has learnt conversations in the plain template keeps it, for any server to use."""
    _source.copy_tokenizer(folder, out)
    config, template = out / "tokenizer_config.json", out / "chat_template.jinja"
    has_template = template.exists() or (config.exists() and _source.read_json(config).get("chat_template"))
    if not has_template and any(column.name == "labels" for column in data.tensors):
        template.write_text(_chat.PLAIN_TEMPLATE)


def _loop(model: Any, loss: Loss, export: Callable[[Path], None], settings: Settings) -> None:
    trained = [p for p in model.parameters() if p.requires_grad]
    matrices, others = [p for p in trained if p.ndim > 1], [p for p in trained if p.ndim <= 1]
    groups: Any = [{"params": matrices, "weight_decay": settings.weight_decay}, {"params": others, "weight_decay": 0}]
    optimizer = torch.optim.AdamW(groups, fused=True)
    device = trained[0].device if trained else torch.device("cpu")
    network = _parallel(model, device)
    job = join(network, evaluate=loss.evaluate, export=export)
    for batch in job.batches():
        totals, parts = [], loss.parts(batch)
        tokens = sum(part.tokens for part in parts)
        divisor = (tokens if network is model else _mean_over_ranks(tokens, device)) or 1
        for part in parts:
            # Ranks may differ in their number of micro-batches, so only the last is synchronised.
            with network.no_sync() if part is not parts[-1] and network is not model else contextlib.nullcontext():
                total = loss.total(network, part)
                (total / divisor).backward()
            totals.append(total.detach())
        if settings.max_grad_norm:
            torch.nn.utils.clip_grad_norm_(trained, settings.max_grad_norm)
        for group in optimizer.param_groups:
            group["lr"] = settings.rate(job.progress)
        optimizer.step()
        optimizer.zero_grad()
        if tokens:
            job.step(loss=Weighted(float(sum(totals)) / tokens, tokens))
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


def _keep_master_weights(model: Any, narrow_frozen: bool) -> None:
    """Hold what is trained in float32, since AdamW's steps are too small for bfloat16 to keep."""
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data = parameter.data.float()
        elif narrow_frozen and parameter.is_floating_point():
            parameter.data = parameter.data.bfloat16()
    for module in model.modules():
        # On a CPU, autocast leaves a frozen norm with inputs that are wider than it takes.
        if isinstance(module, torch.nn.LayerNorm) and any(not p.requires_grad for p in module.parameters()):
            if any(p.requires_grad for p in module.parameters()):
                module.float()
            else:
                module.register_forward_pre_hook(lambda norm, inputs: inputs[0].to(norm.weight.dtype))


def _mean_over_ranks(tokens: int, device: torch.device) -> float:
    total = torch.tensor(tokens, device=device)
    torch.distributed.all_reduce(total)
    return int(total) / torch.distributed.get_world_size()


def _parallel(model: Any, device: torch.device) -> Any:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return model
    torch.distributed.init_process_group("gloo" if device.type == "cpu" else "nccl")
    return torch.nn.parallel.DistributedDataParallel(model)
