"""The precision of methods that are made of tensor operations."""

import torch

from fns.structure.facts import Facts

_WIDEST_SINGLE_CONTRAST = 1e12  # the widest range of the diagonal for single precision


def tensor_precision(facts: Facts) -> torch.dtype:
    # A conducting island's energy is what its large entries leave over when they cancel.
    delicate = facts.A.uniform or facts.has_jumps or facts.contrast > _WIDEST_SINGLE_CONTRAST
    return torch.float64 if delicate or not facts.nonzero_diagonal else torch.float32
