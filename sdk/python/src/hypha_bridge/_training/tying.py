"""Finds the tensors of a PyTorch model that are only another's memory."""

from collections.abc import Collection, Mapping

import torch


def borrowers(tensors: Mapping[str, torch.Tensor], frozen: Collection[str]) -> set[str]:
    """Return the names to leave out, because an update would otherwise reach their values twice.

    They are other names for a tensor, and views of one, such as its transpose.
    Of equals the least name stays, unless it is frozen and another is not.
    """
    storages: dict[tuple[torch.device, int], dict[str, torch.Tensor]] = {}
    for name, tensor in tensors.items():
        if tensor.numel():
            storages.setdefault((tensor.device, tensor.untyped_storage().data_ptr()), {})[name] = tensor
    return {name for sharers in storages.values() for name in _borrowers_within(sharers, frozen)}


def _borrowers_within(tensors: Mapping[str, torch.Tensor], frozen: Collection[str]) -> set[str]:
    """Compare the tensors of one storage. Across storages addresses mean nothing: on MPS they are handles."""
    spans = {name: _span(tensor) for name, tensor in tensors.items()}

    def place(name: str) -> tuple[object, ...]:
        return spans[name].start, -len(spans[name]), name in frozen, name.encode()

    def covers(owner: str, name: str) -> bool:
        whole, part = tensors[owner], tensors[name]
        if spans[name].stop > spans[owner].stop:
            return False
        alike = spans[owner] == spans[name] and (whole.shape, whole.stride()) == (part.shape, part.stride())
        gapless = len(spans[owner]) == whole.nbytes
        return (alike or gapless) and (name in frozen or owner not in frozen)

    found: set[str] = set()
    owners: list[str] = []  # those that reach as far as the tensor in hand
    for name in sorted(spans, key=place):
        owners = [owner for owner in owners if spans[name].start in spans[owner]]
        if any(covers(owner, name) for owner in owners):
            found.add(name)
        else:
            owners.append(name)
    return found


def _span(tensor: torch.Tensor) -> range:
    """Return the offsets in its storage from a tensor's first byte to its last."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    first = int(tensor.storage_offset())
    return range(first * tensor.element_size(), (first + last + 1) * tensor.element_size())
