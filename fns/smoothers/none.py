"""No smoothing: the correction does all the work."""

import torch

from fns.operators.operator import Operator
from fns.smoothers.base import Smoother, Sweep


class NoSmoother(Smoother):
    name = "none"
    any_precision = True
    linear = True
    needs_grid = False
    batched = True
    symmetric = True
    smooths = False

    def setup(self, A: Operator) -> Sweep:
        return lambda f, u: torch.zeros_like(f) if u is None else u
