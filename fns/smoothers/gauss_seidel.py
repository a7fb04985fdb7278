"""Gauss–Seidel from alternating corners, so that one sweep or another follows the flow wherever it turns."""

import itertools
from typing import Any

import torch
from torch import Tensor

from fns.kernels.triangular import solve_triangle
from fns.operators.operator import APPLIED, Operator, opposite
from fns.registry import require_count
from fns.smoothers.base import Smoother, Sweep


class _Substitution(torch.autograd.Function):
    """A triangular solve. Its adjoint is the solve with Aᴴ from the opposite corner."""

    @staticmethod
    def forward(ctx: Any, r: Tensor, A: Operator, order: tuple[int, ...]) -> Tensor:
        ctx.A, ctx.order = A, order
        APPLIED.unknowns += r.numel()
        return solve_triangle(A.coefficients, A.offsets, A.periodic, r, order)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        A = ctx.A.adjoint
        return solve_triangle(A.coefficients, A.offsets, A.periodic, grad, opposite(ctx.order)), None, None


class GaussSeidel(Smoother):
    """`sweeps` sweeps, each from another corner. After a correction they come back from the opposite corners."""

    name = "gauss_seidel"
    any_precision = True
    linear = True
    symmetric = True

    def __init__(self, sweeps: int = 2) -> None:
        super().__init__()
        require_count("smoother.sweeps", sweeps, 1, 1000)
        self.sweeps = sweeps

    def setup(self, A: Operator) -> Sweep:
        self.require_diagonal(A)
        corners = itertools.cycle(itertools.product((1, -1), repeat=A.dim))
        outward = list(itertools.islice(corners, self.sweeps))
        homeward = [opposite(order) for order in reversed(outward)]

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            u, orders = (_Substitution.apply(f, A, outward[0]), outward[1:]) if u is None else (u, homeward)
            for order in orders:
                u = u + _Substitution.apply(A.residual(u, f), A, order)
            return u

        return sweep
