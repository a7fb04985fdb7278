"""Gradients of x = A⁻¹ b by one adjoint solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fns.operators.stencil import Stencil, stencil_operator


def tracked_tensors(A: Any) -> list[Tensor]:
    values = A.entries.values() if isinstance(A, Stencil) else [A]
    return [value for value in values if isinstance(value, Tensor) and value.requires_grad]


def _product(A: Stencil | Tensor, x: Tensor) -> Tensor:
    """A x for x (columns, *grid), differentiable in the user's own tensors."""
    if isinstance(A, Stencil):
        return stencil_operator(A).apply(x)
    flat = x.flatten(1)
    if A.layout == torch.strided:
        return (flat @ A.to(x.dtype).T).view_as(x)
    entries = A.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    return torch.zeros_like(flat).index_add(1, rows, entries.values().to(x.dtype) * flat[:, columns]).view_as(x)


class _Solution(torch.autograd.Function):
    """Has the value x and the derivative of A⁻¹ · residual. Since dx = A⁻¹ (db − dA x), that is x's own."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, solve_adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve_adjoint = solve_adjoint
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve_adjoint(grad), None, None


def attach_gradient(x: Tensor, b: Tensor, A: Any, solve_adjoint: Callable[[Tensor], Tensor]) -> Tensor:
    residual = b.to(x) - _product(A, x) if tracked_tensors(A) else b.to(x)
    return _Solution.apply(residual, x, solve_adjoint)
