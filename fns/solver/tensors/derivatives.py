"""x = A⁻¹ b as one operation of torch. Its derivatives are solves themselves, so every order and mode works."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from fns.kernels.autodiff import inside_forward_mode, per_sample
from fns.solver.tensors.entries import Entries


@dataclass(frozen=True)
class Call:
    """A solve as autograd sees it.

    `run(call, values, b, x0)` solves with plain tensors (columns, unknowns), for A or, if `adjoint`, for Aᴴ.
    """

    run: Callable[["Call", Tensor | None, Tensor, Tensor | None], Tensor]
    entries: Entries | None
    adjoint: bool = False
    for_derivative: bool = False

    def __call__(self, values: Tensor | None, b: Tensor, x0: Tensor | None = None) -> Tensor:
        return _Solve.apply(values, b, x0, self)


def _in_batch(tensor: Tensor | None, dim: int | None, size: int) -> Any:
    if tensor is None:
        return [None] * size
    return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor | None, b: Tensor, x0: Tensor | None, call: Call) -> Tensor:
        return per_sample(lambda plain: call.run(call, values, plain, x0), b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.call = replace(inputs[3], for_derivative=True)
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        (values, x), call = ctx.saved_tensors, ctx.call
        y = replace(call, adjoint=not call.adjoint)(values, grad)
        if not ctx.needs_input_grad[0]:
            return None, y, None, None
        near, x = y.to(values.device), x.to(values.device)
        change = -(call.entries.outer(x, near) if call.adjoint else call.entries.outer(near, x))
        return (change if values.is_complex() else change.real).to(values.dtype), y, None, None

    @staticmethod
    def jvp(ctx: Any, d_values: Tensor | None, d_b: Tensor, *_: Any) -> Tensor:
        with inside_forward_mode():
            values, x = (t if t is None else forward_ad.unpack_dual(t).primal for t in ctx.saved_tensors)
            if d_values is not None and x is not None:
                d_b = d_b - ctx.call.entries.product(d_values, x.to(d_values.device), ctx.call.adjoint).to(d_b.device)
            return ctx.call(values, d_b)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], values: Any, b: Tensor, x0: Any, call: Call) -> tuple[Tensor, int]:
        size = info.batch_size
        sides, starts = _in_batch(b, dims[1], size), _in_batch(x0, dims[2], size)
        if dims[0] is None:
            return call(values, sides.flatten(0, 1), None if x0 is None else starts.flatten(0, 1)).view(sides.shape), 0
        operators = values.movedim(dims[0], 0)
        if not sides.numel():  # only the set-up, for which one operator tells the grid
            return call(operators[0], sides[0]).expand(sides.shape), 0
        return torch.stack([call(*inputs) for inputs in zip(operators, sides, starts, strict=True)]), 0
