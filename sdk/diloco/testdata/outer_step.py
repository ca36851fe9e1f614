"""Does one outer step in PyTorch for each line of input, for BenchmarkOuterStep."""

import sys

import torch

size, count, threads = map(int, sys.argv[1:])
torch.set_num_threads(threads)
weights = torch.randn(size)
deltas = [torch.randn(size) for _ in range(count)]
weights.grad = gradient = torch.empty(size)
optimizer = torch.optim.SGD([weights], lr=0.7, momentum=0.9, nesterov=True)

for _ in sys.stdin:
    torch.mul(deltas[0], -1 / count, out=gradient)
    for delta in deltas[1:]:
        gradient.add_(delta, alpha=-1 / count)
    optimizer.step()
    print(flush=True)
