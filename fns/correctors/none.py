"""No correction: the smoother alone."""

import torch

from fns.correctors.base import Corrector
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.smoothers.base import Smoother


class NoCorrector(Corrector):
    name = "none"
    any_precision = True
    linear = True
    needs_grid = False
    symmetric = True
    batched = "all"

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        return Correction(torch.zeros_like, "no correction")
