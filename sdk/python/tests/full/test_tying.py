"""Which tensors are another's memory, on a device whose pointers are not addresses."""

import pytest
import torch

from hypha_bridge._training.tying import borrowers


def test_separate_tensors_are_not_tied_where_pointers_are_handles(monkeypatch: pytest.MonkeyPatch) -> None:
    large, small = torch.zeros(64, 64), torch.zeros(8)
    # On MPS a storage's pointer is that of a small Metal object, so those of large tensors lie close together.
    handles = {large.untyped_storage().data_ptr(): 0x1000, small.untyped_storage().data_ptr(): 0x1100}
    address = torch.UntypedStorage.data_ptr

    def handle(storage: torch.UntypedStorage) -> int:
        return handles[address(storage)]

    def pointer(tensor: torch.Tensor) -> int:
        return handle(tensor.untyped_storage()) + int(tensor.storage_offset()) * tensor.element_size()

    monkeypatch.setattr(torch.UntypedStorage, "data_ptr", handle)
    monkeypatch.setattr(torch.Tensor, "data_ptr", pointer)
    assert borrowers({"large": large, "small": small, "row": large[3]}, frozen=()) == {"row"}
