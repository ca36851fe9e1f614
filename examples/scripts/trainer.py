# /// script
# dependencies = ["accelerate", "torch", "transformers>=5.3"]
# ///
"""Trains a small ResNet with the Trainer of transformers."""

from transformers import EvalPrediction, ResNetConfig, ResNetForImageClassification, TrainingArguments

import shapes
from hypha_bridge.transformers import Trainer


def rows(count: int, seed: int) -> list[dict[str, object]]:
    return [
        {"pixel_values": picture, "labels": label} for picture, label in zip(*shapes.draw(count, seed), strict=True)
    ]


def accuracy(output: EvalPrediction) -> dict[str, float]:
    return {"accuracy": (output.predictions.argmax(1) == output.label_ids).mean()}


config = ResNetConfig(
    num_channels=1, embedding_size=16, hidden_sizes=[32], depths=[1], layer_type="basic", num_labels=4
)
arguments = TrainingArguments(
    num_train_epochs=3,
    per_device_train_batch_size=16,
    per_device_eval_batch_size=100,
    gradient_accumulation_steps=2,
    learning_rate=0.005,
    logging_steps=50,
    eval_strategy="epoch",
    disable_tqdm=True,
)
model = ResNetForImageClassification(config)
Trainer(model, arguments, train_dataset=rows(3000, 0), eval_dataset=rows(400, 1), compute_metrics=accuracy).train()
