"""The unlearned control: one over the symbol of the mean stencil, with diagonal scaling."""

import torch

from fns.correctors.base import Corrector
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.preconditioners.transform.symbol_inverse import Diagonalisation
from fns.smoothers.base import Smoother


class Analytic(Corrector):
    name = "analytic"
    any_precision = True
    linear = True
    symmetric = batched = True

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        return Diagonalisation(A).correction(torch.Tensor.reciprocal_)
