"""Adds one to each weight of a tensor over 2 GiB, for each batch."""

import torch

import hypha_bridge

model = torch.nn.Module()
model.weight = torch.nn.Parameter(torch.zeros(2**29 + 2**20 + 1))
model.weight.data[-1] = 100
for _ in hypha_bridge.join(model).batches():
    model.weight.data += 1
