"""The learned-subspace smoother of Meta-MgNet (Chen, Dong and Xu, 2022)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from fns.kernels.convolution import convolve
from fns.operators.operator import Operator
from fns.operators.symbol import unit_image
from fns.registry import require_count
from fns.smoothers.base import Smoother, Sweep

_CHANNELS, _SIZE = 3, 7


class Krylov(Smoother):
    """Minimises the residual over r, G1 = conv(r) and G2 = conv(G1). Two MLPs give the kernels from the stencil."""

    name = "krylov"
    linear = False
    symmetric = False

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        require_count("smoother.width", width, 1, 1024)
        self.first, self.second = (
            nn.Sequential(nn.Linear(9, width), nn.Tanh(), nn.Linear(width, _CHANNELS * inputs * _SIZE**2))
            for inputs in (1, _CHANNELS)
        )

    def setup(self, A: Operator) -> Sweep:
        self.require_real_2d(A)
        stencil = unit_image(A, (1, 1))[0].flatten(1).to(next(self.parameters()).dtype)
        first = self.first(stencil).view(-1, _CHANNELS, 1, _SIZE, _SIZE)
        second = self.second(stencil).view(-1, _CHANNELS, _CHANNELS, _SIZE, _SIZE)
        per_direction = A
        if len(A.coefficients) > 1:
            per_direction = replace(A, coefficients=A.coefficients.repeat_interleave(1 + 2 * _CHANNELS, 0))

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            r = f if u is None else A.residual(u, f)
            # These are only search directions, so the networks' single precision loses nothing.
            unit = (r / _length(r.flatten(1))[..., None]).to(first.dtype).unsqueeze(1)
            G1 = convolve(unit, first)
            directions = torch.cat([unit, G1, convolve(G1, second)], 1).to(r.dtype)
            images = per_direction.apply(directions.flatten(0, 1)).view_as(directions)
            weights = _least_squares(images.flatten(2), r.flatten(1))
            step = (weights.unsqueeze(1) @ directions.flatten(2)).view_as(r)
            return step if u is None else u + step

        return sweep


def _length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def _least_squares(vectors: Tensor, target: Tensor) -> Tensor:
    """Weights that best combine the rows of `vectors` into `target`. A ridge guards against nearly dependent rows."""
    gram = (vectors @ vectors.mT).double()
    lengths = gram.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt().unsqueeze(2)
    ridge = 50 * torch.finfo(vectors.dtype).eps * torch.eye(vectors.shape[1], device=vectors.device)
    right = (vectors @ target.unsqueeze(2)).double() / lengths
    weights = torch.linalg.solve_ex(gram / lengths / lengths.mT + ridge, right).result / lengths
    return weights.squeeze(2).to(vectors.dtype)
