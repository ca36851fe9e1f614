"""PyTorch's kinds of tensor, through a trainer's copy of the weights."""

import io
import tempfile

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from hypha_bridge import Data, HyphaError
from hypha_bridge._orders import Training
from hypha_bridge._training import base
from hypha_bridge._training.model import Batch
from hypha_bridge._training.pytorch import TorchModel, unwrap
from hypha_bridge._training.replica import Replica
from standin import unpack, update


def awkward(dtype=torch.float32):
    module = nn.ModuleDict(
        {
            "conv": nn.Conv2d(90, 100, 3).to(memory_format=torch.channels_last),  # longer than a chunk
            "norm": nn.BatchNorm2d(3),
            "output": nn.Linear(4, 5, bias=False),
            "embed": nn.Embedding(5, 4),
            "frozen": nn.Linear(3, 3).requires_grad_(False),
        }
    )
    module.output.weight = module.embed.weight
    module.register_buffer("mask", torch.tensor([0, -torch.inf]))
    module.register_buffer("flags", torch.rand(3) < 0.5)
    module.register_buffer("scratch", torch.zeros(2), persistent=False)
    return module.to(dtype)


def adapt(module, evaluate=None):
    return TorchModel(module, Data(), evaluate, None)


def start(module, seed=None):
    """Return the module's replica, with the first weights of `seed`."""
    model, first, frozen = adapt(module), io.BytesIO(), io.BytesIO()
    base.write_base(first, adapt(seed or module))
    base.write_frozen(frozen, adapt(seed or module))
    base.adopt(model, base.open_base(first), frozen)
    replica = Replica(model, Training(0, 1, 1, 1, 1, "none", Data()), tempfile.gettempdir())
    replica.load_base(base.open_base(first))
    replica.rewind()
    return replica


def delta(replica, turn=0):
    file = io.BytesIO()
    replica.write_delta(file, turn, 0)
    return unpack(file.getvalue())["weights"].view(np.float32).ravel()


def test_each_tensor_is_of_the_right_kind():
    assert {t.info.name: (t.kind.value, t.info.dtype) for t in adapt(awkward(torch.bfloat16)).tensors} == {
        **dict.fromkeys(["conv.weight", "conv.bias", "embed.weight", "norm.weight", "norm.bias"], ("weight", "F32")),
        **dict.fromkeys(["norm.running_mean", "norm.running_var"], ("buffer", "F32")),
        **dict.fromkeys(["frozen.weight", "frozen.bias", "mask"], ("frozen", "BF16")),
        "norm.num_batches_tracked": ("counter", "I64"),
        "flags": ("counter", "BOOL"),
    }


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
def test_newcomer_becomes_the_seed_in_place_and_its_checkpoint_loads(dtype, tmp_path):
    seed, module, fresh = (awkward().to(dtype) for _ in range(3))
    seed.norm(torch.randn(2, 3, 2, 2).to(dtype))
    memory = [parameter.data_ptr() for parameter in module.parameters()]
    start(module, seed)
    assert [parameter.data_ptr() for parameter in module.parameters()] == memory
    adapt(module).export(tmp_path)
    fresh.load_state_dict(load_file(tmp_path / "model.safetensors"))
    torch.testing.assert_close(fresh.state_dict(), seed.state_dict(), rtol=0, atol=1e-7)


def test_delta_is_in_row_major_order_and_leaves_out_frozen_layers():
    module = awkward()
    replica = start(module)
    step = torch.rand(module.conv.weight.shape)
    module.conv.weight.data += step
    sent = delta(replica)
    np.testing.assert_allclose(sent[100 : 100 + step.numel()], step.ravel(), atol=1e-6)
    assert len(sent) == -(-(100 + step.numel() + 20 + 6) // 256) * 256


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_updates_below_a_narrow_types_step_add_up(dtype):
    module = nn.Linear(256, 1, bias=False).to(dtype)
    nn.init.ones_(module.weight)
    replica, weights = start(module), np.ones(256, np.float32)
    for turn in range(128):
        assert not delta(replica, turn).any(), "rounding is not progress"
        weights += 2**-13
        replica.apply_update(turn, [io.BytesIO(update(turn, weights))])
    assert (module.weight == 1 + 2**-6).all()


def test_buffer_that_a_module_replaces_is_still_followed():
    module = awkward()
    replica = start(module)
    module.norm.running_var = module.norm.running_var + 1
    replica.rewind()
    assert module.norm.running_var.tolist() == [1, 1, 1]


def test_evaluation_weighs_by_rows_and_restores_each_layers_mode():
    module, seen = awkward(), []
    module.norm.eval()

    def evaluate(model, batch):
        seen.append((model.training, torch.is_grad_enabled()))
        return {"loss": torch.tensor(len(seen))}

    assert adapt(module, evaluate).evaluate(iter([Batch(3, {}), Batch(1, {})])) == ({"loss": 1.25}, 4)
    assert set(seen) == {(False, False)}
    assert (module.conv.training, module.norm.training) == (True, False)


def test_compiling_does_not_rename_tensors():
    module = nn.Linear(1, 1)
    assert unwrap(torch.compile(module, backend="eager")) is module


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: nn.LazyLinear(1), "has no values yet"),
        (lambda: nn.Linear(1, 1).requires_grad_(False), "nothing to train"),
        (lambda: nn.Linear(1, 1, dtype=torch.complex64), "is complex"),
    ],
)
def test_model_that_cannot_be_trained_is_refused(build, cause):
    with pytest.raises(HyphaError, match=cause):
        adapt(build())


@pytest.mark.parametrize("view", [torch.t, torch.flatten, lambda weight: weight[1:]], ids=["t", "flat", "part"])
def test_weight_tied_through_a_view_takes_an_update_once(view):
    module = nn.ParameterDict({"a": torch.zeros(16, 16)})
    module["b"] = nn.Parameter(view(module["a"]))
    replica = start(module)
    module["a"].data += 1
    weights = np.full_like(delta(replica), 5)
    replica.apply_update(0, [io.BytesIO(update(0, weights))])
    assert module["a"].unique().tolist() == [5]
    assert len(weights) == 256


def test_weight_is_exchanged_although_a_frozen_name_shares_it():
    module = nn.ParameterDict({"b": torch.zeros(4)})
    module["a"] = nn.Parameter(module["b"].detach(), requires_grad=False)
    assert [(t.info.name, t.kind.value) for t in adapt(module).tensors] == [("b", "weight")]


def test_weights_that_interleave_in_memory_are_not_tied():
    fused = torch.zeros(4, 4)
    module = nn.ParameterDict({"a": fused[:, ::3], "b": fused[:, 1:3]})
    assert [t.info.name for t in adapt(module).tensors] == ["a", "b"]


def test_save_pretrained_of_the_users_own_is_called_with_the_folder_alone(tmp_path):
    module = nn.Linear(1, 1)
    module.save_pretrained = lambda folder: (folder / "config.json").touch()
    adapt(module).export(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"config.json", "model.safetensors"}
