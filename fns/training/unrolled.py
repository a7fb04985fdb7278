"""The iterations in differentiable, batched form, for a fixed number of steps."""

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.operators.operator import Operator


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x.conj() * y).sum(tuple(range(1, x.ndim)), keepdim=True)


def length(x: Tensor) -> Tensor:
    """The norm of each vector of the batch, with a finite gradient at zero."""
    return (_dot(x, x).real + 1e-30).sqrt()


def residual_after(A: Operator, M: Approximation, r: Tensor, steps: int, accelerate: str) -> Tensor:
    """The residual after `steps` iterations from a residual r of norm one."""
    if accelerate == "none":
        for _ in range(steps):
            r = A.residual(M(r), r)
    elif accelerate == "cg":
        direction = image = torch.zeros_like(r)
        for step in range(steps):
            z = M(r / length(r).detach())
            direction = z - _dot(image, z) / _dot(image, direction) * direction if step else z
            image = A.apply(direction)
            r = r - _dot(direction, r) / _dot(direction, image) * image
    else:  # conjugate residuals: the iterates of FGMRES, without its small least-squares problem
        images: list[Tensor] = []
        for _ in range(steps):
            image = A.apply(M(r / length(r).detach()))
            for earlier in images:
                image = image - _dot(earlier, image) * earlier
            images.append(image / length(image))
            r = r - _dot(images[-1], r) * images[-1]
    return r
