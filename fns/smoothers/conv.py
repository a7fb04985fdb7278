"""A learned linear smoother: two 3×3 convolutions, 1 → 8 → 1 channels."""

import torch
from torch import Tensor, nn

from fns.kernels.convolution import convolve
from fns.operators.operator import Operator
from fns.registry import require_count
from fns.smoothers.base import Smoother, Sweep


class Conv(Smoother):
    """u ← u + B (f − A u), with B divided by each row's largest entry so that the scale of A does not matter."""

    name = "conv"
    any_precision = True
    linear = True

    def __init__(self, channels: int = 8) -> None:
        super().__init__()
        require_count("smoother.channels", channels, 1, 256)
        self.expand = nn.Parameter(0.03 * torch.randn(1, channels, 1, 3, 3))
        self.contract = nn.Parameter(0.03 * torch.randn(1, 1, channels, 3, 3))

    def setup(self, A: Operator) -> Sweep:
        self.require_real_2d(A)
        scale = A.coefficients.abs().amax(1) * torch.where(A.diagonal < 0, -1, 1)
        expand, contract = self.expand.to(A.dtype), self.contract.to(A.dtype)

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            r = f if u is None else A.residual(u, f)
            step = convolve(convolve(r.unsqueeze(1), expand), contract).squeeze(1) / scale
            return step if u is None else u + step

        return sweep
