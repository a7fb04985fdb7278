"""A learned smoother for convection whose kernels depend on the stencil."""

import torch
from torch import Tensor, nn

from fns.kernels.convolution import convolve
from fns.operators.operator import Operator
from fns.operators.symbol import unit_image
from fns.registry import require_count
from fns.smoothers.base import Smoother, Sweep

_SIZE = 5


class StencilConv(Smoother):
    """Two 5×5 convolutions with a PReLU between them. Two MLPs give the kernels from the stencil."""

    name = "stencil_conv"
    any_precision = True
    linear = False

    def __init__(self, channels: int = 4, width: int = 32) -> None:
        super().__init__()
        require_count("smoother.channels", channels, 1, 256)
        require_count("smoother.width", width, 1, 1024)
        self.expand, self.contract = (
            nn.Sequential(nn.Linear(9, width), nn.Tanh(), nn.Linear(width, channels * _SIZE**2)) for _ in range(2)
        )
        # A slope of one starts the smoother linear.
        self.slope = nn.Parameter(torch.ones(1))

    def setup(self, A: Operator) -> Sweep:
        self.require_real_2d(A)
        image, scale = unit_image(A, (1, 1))
        stencil = image.flatten(1).to(self.slope.dtype)
        expand = 0.1 * self.expand(stencil).view(len(stencil), -1, 1, _SIZE, _SIZE).to(A.dtype)
        contract = 0.1 * self.contract(stencil).view(len(stencil), 1, -1, _SIZE, _SIZE).to(A.dtype)

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            r = f if u is None else A.residual(u, f)
            hidden = nn.functional.prelu(convolve(r.unsqueeze(1), expand), self.slope.to(A.dtype))
            step = convolve(hidden, contract).squeeze(1) / scale
            return step if u is None else u + step

        return sweep
