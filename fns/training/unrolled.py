"""The iterations in differentiable, batched form, for a fixed number of steps."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from fns.preconditioners.inverse import Approximation

# A step's length, its direction, and the residual that it leaves.
_Step = tuple[Tensor | float, Tensor, Tensor]


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x.conj() * y).sum(tuple(range(1, x.ndim)), keepdim=True)


def length(x: Tensor) -> Tensor:
    """Return the norm of each vector of the batch, with a finite gradient at zero."""
    return (_dot(x, x).real + 1e-30).sqrt()


def _plain(A: Any, M: Approximation, r: Tensor) -> Iterator[_Step]:
    while True:
        e = M(r)
        yield 1.0, e, (r := A.residual(e, r))


def _conjugate_gradients(A: Any, M: Approximation, r: Tensor) -> Iterator[_Step]:
    direction = M(r / length(r).detach())
    while True:
        image = A.apply(direction)
        step = _dot(direction, r) / _dot(direction, image)
        yield step, direction, (r := r - step * image)
        z = M(r / length(r).detach())
        direction = z - _dot(image, z) / _dot(image, direction) * direction


def _conjugate_residuals(A: Any, M: Approximation, r: Tensor, with_directions: bool) -> Iterator[_Step]:
    """Yield the iterates of FGMRES, without its small least-squares problem."""
    earlier: list[tuple[Tensor, Tensor]] = []
    while True:
        direction = M(r / length(r).detach())
        image = A.apply(direction)
        for old_direction, old_image in earlier:
            overlap = _dot(old_image, image)
            image = image - overlap * old_image
            direction = direction - overlap * old_direction if with_directions else direction
        size = length(image)
        earlier.append((direction / size if with_directions else direction, image / size))
        step = _dot(earlier[-1][1], r)
        yield step, earlier[-1][0], (r := r - step * earlier[-1][1])


def iterations(A: Any, M: Approximation, r: Tensor, accelerate: str, with_solution: bool = False) -> Iterator[_Step]:
    """Yield each step on A u = r from zero. Without `with_solution`, only the residuals are right."""
    if accelerate == "fgmres":
        return _conjugate_residuals(A, M, r, with_solution)
    return (_plain if accelerate == "none" else _conjugate_gradients)(A, M, r)


def unroll(
    A: Any, M: Approximation, r: Tensor, steps: int, accelerate: str, with_solution: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the iterate and its residual after `steps` iterations on A u = r.

    Without `with_solution`, u stays zero.
    """
    iteration, u = iterations(A, M, r, accelerate, with_solution), torch.zeros_like(r)
    for _ in range(steps):
        step, direction, r = next(iteration)
        u = u + step * direction if with_solution else u
    return u, r
