"""The learned-subspace smoother of Meta-MgNet (Chen, Dong and Xu, 2022)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from fns.kernels.convolution import convolve
from fns.operators.operator import Operator
from fns.operators.symbol import unit_image
from fns.registry import require_choice, require_count
from fns.smoothers.base import Smoother, Sweep

_CHANNELS = 3  # of each of the two convolutions
_SIZE = 7  # the side of their kernels
# Keeps the first optimiser steps from wiping out the polynomials.
_LEARNED_SHARE = 0.01


class Krylov(Smoother):
    """Minimises the residual over r, G1 = conv(r) and G2 = conv(G1), `sweeps` times.

    Two MLPs give the kernels from the stencil. With `polynomial`, they only add to kernels that span its Krylov space.
    """

    name = "krylov"
    any_precision = True
    linear = False

    def __init__(self, width: int = 32, sweeps: int = 1, polynomial: bool = False) -> None:
        super().__init__()
        require_count("smoother.width", width, 1, 1024)
        require_count("smoother.sweeps", sweeps, 1, 1000)
        require_choice("smoother.polynomial", polynomial, (True, False))
        self.sweeps, self.polynomial = sweeps, polynomial
        self.first, self.second = (
            nn.Sequential(nn.Linear(9, width), nn.Tanh(), nn.Linear(width, _CHANNELS * inputs * _SIZE**2))
            for inputs in (1, _CHANNELS)
        )

    def setup(self, A: Operator) -> Sweep:
        self.require_real_2d(A)
        image = unit_image(A, (1, 1))[0].to(next(self.parameters()).dtype)
        first = self.first(image.flatten(1)).view(-1, _CHANNELS, 1, _SIZE, _SIZE)
        second = self.second(image.flatten(1)).view(-1, _CHANNELS, _CHANNELS, _SIZE, _SIZE)
        if self.polynomial:
            basis = _chebyshev_kernels(image).unsqueeze(2)
            own_channel = torch.eye(_CHANNELS).to(basis).view(_CHANNELS, _CHANNELS, 1, 1)
            first, second = basis + _LEARNED_SHARE * first, own_channel * basis[:, -1:] + _LEARNED_SHARE * second
        per_direction = A
        if len(A.coefficients) > 1:
            per_direction = replace(A, coefficients=A.coefficients.repeat_interleave(1 + 2 * _CHANNELS, 0))

        def minimise(f: Tensor, u: Tensor | None) -> Tensor:
            r = f if u is None else A.residual(u, f)
            # These are only search directions, so the networks' single precision loses nothing.
            unit = (r / _length(r.flatten(1))[..., None]).to(first.dtype).unsqueeze(1)
            G1 = convolve(unit, first)
            directions = torch.cat([unit, G1, convolve(G1, second)], 1).to(r.dtype)
            images = per_direction.apply(directions.flatten(0, 1)).view_as(directions)
            weights = _least_squares(images.flatten(2), r.flatten(1))
            step = (weights.unsqueeze(1) @ directions.flatten(2)).view_as(r)
            return step if u is None else u + step

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            u = minimise(f, u)
            for _ in range(self.sweeps - 1):
                u = minimise(f, u)
            return u

        return sweep


def _length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)


def _chebyshev_kernels(image: Tensor) -> Tensor:
    """T₁, T₂, T₃ of the stencil (batch, 3, 3) with its spectrum moved to about [−1, 1], as (batch, 3, 7, 7)."""
    shifted = (-2 * image / image.abs().sum((1, 2), keepdim=True))[:, None, None]
    terms = [nn.functional.pad(torch.ones_like(image[:, None, :1, :1]), (_SIZE // 2,) * 4)]
    for degree in range(_CHANNELS):
        product = terms[-1] + convolve(terms[-1], shifted.flip(3, 4))
        terms.append(2 * product - terms[-2] if degree else product)
    return torch.cat(terms[1:], 1)


def _least_squares(vectors: Tensor, target: Tensor) -> Tensor:
    """Weights that best combine the rows of `vectors` into `target`. A ridge guards against nearly dependent rows."""
    gram = (vectors @ vectors.mT).double()
    lengths = gram.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt().unsqueeze(2)
    ridge = 50 * torch.finfo(vectors.dtype).eps * torch.eye(vectors.shape[1], device=vectors.device)
    right = (vectors @ target.unsqueeze(2)).double() / lengths
    weights = torch.linalg.solve_ex(gram / lengths / lengths.mT + ridge, right).result / lengths
    return weights.squeeze(2).to(vectors.dtype)
