"""The trainer's side of a round: the twin of sdk/diloco, following docs/formats.md.

Only the modules `pytorch`, `ranks` and `tying` import torch.
"""
