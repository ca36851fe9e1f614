"""Watches the tensors that a job sends only once, since it takes them to stay as they are."""

import logging

import torch
from torch import nn

from .._errors import HyphaError
from .steps import local

_PROBED = 1024  # values of each tensor: an average or an optimizer moves nearly all of them

_log = logging.getLogger("hypha_bridge")


class Frozen:
    """Each trainer would change such a tensor apart from the others, and one's version of it be saved."""

    def __init__(self, module: nn.Module, names: set[str]) -> None:
        self._module, self._names = module, names
        self._parameters = [named for named in module.named_parameters(remove_duplicate=False) if named[0] in names]
        self._known = {name for name, _ in module.named_parameters(remove_duplicate=False)}
        self._probes: dict[str, torch.Tensor] = {}

    def check_thawed(self) -> None:
        for name, parameter in self._parameters:
            if parameter.requires_grad:
                raise HyphaError(
                    f'parameter "{name}" was frozen when the loop began, so the job does not exchange it; '
                    "to train it later, freeze it inside the loop, or give it a learning rate of 0 until then"
                )

    def forget(self, name: str) -> None:
        """Note that the job itself has set a tensor."""
        self._probes.pop(name, None)

    def check_unchanged(self) -> None:
        """Compare the values with those at the first call."""
        parameters = dict(self._module.named_parameters(remove_duplicate=False))
        if added := parameters.keys() - self._known:
            self._known |= added
            _log.warning(
                'parameter "%s" was added after the loop began, so the job does not exchange it, and the result '
                "will have one trainer's; make it before the loop, and leave it unused until it is needed",
                min(added),
            )
        for name, tensor in (parameters | dict(self._module.named_buffers(remove_duplicate=False))).items():
            if name not in self._names:
                continue
            probe = _probe(tensor)
            if torch.equal(self._probes.setdefault(name, probe), probe):
                continue
            if name in parameters:
                raise HyphaError(
                    f'parameter "{name}" requires no gradient, so the job does not exchange it, but the script '
                    "changes it; keep such a tensor, a moving average for instance, with register_buffer"
                )
            self._names.remove(name)
            _log.warning('the job cannot average the buffer "%s", so the result will have one trainer\'s', name)


def _probe(tensor: torch.Tensor) -> torch.Tensor:
    values = local(tensor.detach()).reshape(-1)
    return values[:: len(values) // _PROBED | 1].clone(memory_format=torch.contiguous_format).view(torch.uint8).cpu()
