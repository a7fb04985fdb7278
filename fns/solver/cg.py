"""Flexible conjugate gradients (Notay, 2000), which tolerates a preconditioner that is not quite linear."""

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.kernels.vectors import advance, dot, norm, scaled, update
from fns.operators.operator import AnyOperator
from fns.solver.monitor import Monitor


def cg_cycle(
    A: AnyOperator,
    M: Approximation,
    work: torch.dtype,
    b: Tensor,
    weights: Tensor | None,
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """An approximation of A⁻¹ b. The monitor sees ‖weights ⊙ r‖/unit; only x and A's products are wider than `work`."""
    # M sees vectors near length one, far from underflow.
    length = norm(b)
    x, r, first = scaled(b, 0.0, b.dtype), scaled(b, 1 / length, work), 0.0
    direction = image = None
    curvature = 0.0
    while True:
        z = M(r)
        if direction is None or image is None:
            direction, first = z, norm(r, weights)
        else:
            update(direction, z, keep=-dot(z, image).conjugate() / curvature)
        image = z = None  # type: ignore[assignment]  # frees two vectors before the product
        image = A.apply(direction)
        curvature = dot(direction, image).real
        if not abs(curvature) > 0:
            break
        advance(x, r, direction, image, dot(direction, r) / curvature)
        size = norm(r, weights)
        if not monitor.record(size * length / unit) or size < 2 * torch.finfo(work).eps * first:
            break
    return x.mul_(length)
