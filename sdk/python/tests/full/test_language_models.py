"""What the stock executor loads and learns, with tiny random models and no host."""

from pathlib import Path
from typing import Any

import peft
import pytest
import torch
import transformers
from transformers import AutoModelForCausalLM

from hypha_bridge import HyphaError
from tiny import ROWS, load, save, train


def test_bfloat16_learns_as_float32_does_at_the_default_rate(tmp_path: Path) -> None:
    save(tmp_path / "m")
    batches = [{"input_ids": ROWS, "labels": ROWS}] * 20
    wide, narrow = (train(tmp_path, batches, dtype=dtype) for dtype in ("float32", "bfloat16"))
    assert narrow.losses[0] - narrow.test_loss == pytest.approx(wide.losses[0] - wide.test_loss, rel=0.1)
    assert narrow.losses != wide.losses, "it computes in bfloat16"
    before = load(tmp_path, dtype="bfloat16").lm_head.weight
    assert (narrow.model.lm_head.weight != before).float().mean() > 0.99


@pytest.mark.parametrize("freeze", [[], ["*.embed_tokens.*"]])
def test_master_weights_start_unrounded(tmp_path: Path, freeze: list[str]) -> None:
    saved = save(tmp_path / "m")
    model = train(tmp_path, [], dtype="bfloat16", freeze=freeze).model
    assert torch.equal(model.lm_head.weight, saved.lm_head.weight)
    assert model.get_input_embeddings().weight.dtype == (torch.bfloat16 if freeze else torch.float32)


@pytest.mark.parametrize("frozen", ["*.h.0.*", "*.ln_1.bias", "*.wte.*"])
def test_bfloat16_trains_around_frozen_layers(tmp_path: Path, frozen: str) -> None:
    save(tmp_path / "m", "gpt2")
    batches = [{"input_ids": ROWS, "labels": ROWS}] * 3
    run = train(tmp_path, batches, dtype="bfloat16", freeze=[frozen], learning_rate=0.01)
    assert run.test_loss < run.losses[0]


def test_losses_and_gradients_are_weighted_by_tokens(tmp_path: Path) -> None:
    save(tmp_path / "m")
    labels = ROWS.clone()
    for row, masked in enumerate([0, 11, 12, 10, 12, 12]):
        labels[row, :masked] = -100
    batches = [{"input_ids": ROWS[at : at + 2], "labels": labels[at : at + 2]} for at in (0, 2, 4)] * 4
    whole, cut = (train(tmp_path, batches, learning_rate=0.01, micro_batch_size=size) for size in (0, 1))
    assert cut.losses == pytest.approx(whole.losses, rel=1e-3)
    assert len(cut.losses) == 8, "a batch with nothing to predict has no loss"
    assert cut.test_loss == pytest.approx(cut.model(input_ids=ROWS, labels=labels).loss.item(), rel=1e-5)


@pytest.mark.parametrize("table", [{}, {"dtype": "bfloat16"}, {"from_scratch": True}])
@pytest.mark.parametrize("kind", ["bert", "roberta"])
def test_model_that_sees_later_tokens_is_refused(tmp_path: Path, kind: str, table: dict[str, Any]) -> None:
    save(tmp_path / "m", kind, transformers.AutoModelForMaskedLM)
    with pytest.raises(HyphaError, match=f"not a causal language model: its {kind} layers"):
        load(tmp_path, **table)
    save(tmp_path / "m", kind, is_decoder=True)
    assert load(tmp_path, **table).config.is_decoder


@pytest.mark.parametrize("role", ["replica", "trainer"])
def test_adapter_beside_the_weights_is_applied_as_from_pretrained_does(tmp_path: Path, role: str) -> None:
    base = save(tmp_path / "m")
    base.save_pretrained(tmp_path / "base")
    bare = base(ROWS).logits
    config = peft.LoraConfig(r=2, target_modules=["v_proj"], modules_to_save=["lm_head"], init_lora_weights=False)
    adapted = peft.get_peft_model(base, config)
    for name in ("m", "adapter"):
        adapted.save_pretrained(tmp_path / name)
    expected = AutoModelForCausalLM.from_pretrained(tmp_path / "m")(ROWS).logits
    assert not torch.allclose(expected, bare, atol=1e-3)
    for model in (load(tmp_path, role), load(tmp_path, role, model="base", weights="adapter")):
        torch.testing.assert_close(model(ROWS).logits, expected)
        assert role == "replica" or all(parameter.requires_grad for parameter in model.parameters())

    save(tmp_path / "other", head_dim=8)
    with pytest.raises(HyphaError, match="the adapter does not fit the model"):
        load(tmp_path, role, model="other", weights="adapter")


def test_from_scratch_ignores_the_weights_and_always_starts_alike(tmp_path: Path) -> None:
    model = save(tmp_path / "m")
    torch.nn.init.ones_(model.lm_head.weight)
    model.save_pretrained(tmp_path / "m")
    first, second = (load(tmp_path, from_scratch=True).lm_head.weight for _ in range(2))
    assert torch.equal(first, second)
    assert first.abs().max() < 1
