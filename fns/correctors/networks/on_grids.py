"""What the U-Net and the Fourier neural operator share: their settings, their inputs and the scaling around them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.errors import require
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.registry import require_choice
from fns.smoothers.base import Smoother

# Maps (batch, 1, *grid) to the same shape.
Network = Callable[[Tensor], Tensor]


def local_features(A: Operator, sizes: Tensor) -> Tensor:
    """Return (batch, 2 + 2·dim, *grid): each row's sum, and its diffusion and drift by axis, over its size."""
    rows = A.per_point().coefficients / sizes.unsqueeze(1)
    offsets, sums = rows.real.new_tensor(A.offsets), 4 * rows.sum(1, keepdim=True)
    moments = torch.einsum("bs...,sm->bm...", rows.real, torch.cat([offsets.square(), 4 * offsets], 1))
    return torch.cat([sums.real, sums.imag if sums.is_complex() else torch.zeros_like(sums), moments], 1)


class GridNetwork(Corrector):
    """H r = w ⊙ network(w ⊙ r), with w one over the root of each row's size, so that the scale of A does not matter."""

    linear = True
    any_precision = False
    batched = "all"

    def __init__(self, dim: int, complex: bool) -> None:
        super().__init__()
        require_choice("corrector.dim", dim, (1, 2, 3))
        require_choice("corrector.complex", complex, (True, False))
        self.dim, self.complex, self.features = dim, complex, 2 + 2 * dim

    @classmethod
    def settings_for(cls, settings: dict[str, Any], A: Operator) -> dict[str, Any]:
        found = {"dim": A.dim, "complex": A.dtype.is_complex}
        return {**settings, **{key: value for key, value in found.items() if settings.get(key, "auto") == "auto"}}

    def convolution(self, inputs: int, outputs: int, size: int, on_residual: bool = True) -> nn.Module:
        """Those on the residual have no bias, which keeps H linear."""
        dtype = torch.complex64 if self.complex and on_residual else torch.float32
        kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[self.dim - 1]
        return kind(inputs, outputs, size, padding=size // 2, bias=not on_residual, dtype=dtype)

    def network(self, features: Tensor) -> Network:
        raise NotImplementedError

    def setup(self, A: Operator, smoother: Smoother) -> Approximation:
        kind = "complex" if self.complex else "real"
        fits = (A.dim, A.dtype.is_complex) == (self.dim, self.complex)
        require(fits, f"this `{self.name}` model serves {kind} operators in {self.dim}D; train one for this kind")
        sizes = (A.diagonal.abs().maximum(A.coupling)).expand(A.batch, *A.grid)
        network, window = self.network(local_features(A, sizes)), sizes.rsqrt()
        return lambda r: network((window * r).unsqueeze(1)).squeeze(1) * window
