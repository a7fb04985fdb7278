"""The one-term form of `spectral`: a learned function of the symbol."""

import torch
from torch import Tensor, nn

from fns.correctors.pointwise_network import PointwiseNetwork
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.preconditioners.transform.symbol_inverse import Diagonalisation
from fns.smoothers.base import Smoother


class LearnedMultiplier(nn.Module):
    """A learned ϑ = conj(λ)/|λ| · exp(net(log|λ|)). It starts from the constant e⁻³, which is almost no correction."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.offset = nn.Parameter(torch.tensor(-3.0))
        self.slope = nn.Parameter(torch.tensor(0.0))
        self.network = PointwiseNetwork(1, [width], 1)

    def forward(self, values: Tensor) -> Tensor:
        logs = values.abs().log()
        # The network's input saturates, so the linear term alone extends to the smaller symbols of finer grids.
        bend = self.network(torch.tanh(logs / 2).unsqueeze(0))[0]
        return torch.sgn(values).conj() * torch.exp(self.offset + self.slope * logs + bend)

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        return Diagonalisation(A).correction(self)
