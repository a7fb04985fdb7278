"""Flexible conjugate gradients (Notay, 2000), which tolerates a preconditioner that is not quite linear."""

import torch
from torch import Tensor

from fns.correctors.base import Approximation, OwnLayout
from fns.kernels.vectors import advance, dot, norm, scaled, two_dots, update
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
    """An approximation of A⁻¹ b. The monitor sees ‖weights ⊙ r‖/unit, and M works in `work`."""
    # M sees vectors near length one, far from underflow.
    if not (length := norm(b)) > 0:
        return torch.zeros_like(b)
    if not isinstance(M, OwnLayout):
        return _steps(A.apply, M, scaled(b, 1 / length, work), weights, length, unit, monitor)
    if weights is not None:
        gain = length / norm(b, weights)
        weights, unit = M.enter(weights, gain, work), gain * unit
    x = _steps(M.product_inside, M.solve_inside, M.enter(b, 1 / length, work), weights, length, unit, monitor)
    return M.leave(x).view_as(b)


def _steps(
    product: Approximation,
    M: Approximation,
    r: Tensor,
    weights: Tensor | None,
    length: float,
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """For the right-hand side `length` · r. It overwrites r."""
    x, first = scaled(r, 0.0, torch.promote_types(r.dtype, torch.float64)), 0.0
    direction = image = None
    curvature = 0.0
    while True:
        z = M(r)
        if direction is None or image is None:
            direction, first = z, norm(r, weights)
        else:
            update(direction, z, keep=-dot(z, image).conjugate() / curvature)
        image = z = None  # type: ignore[assignment]  # frees two vectors before the product
        image = product(direction)
        energy, slope = two_dots(direction, image, r)
        if not abs(curvature := energy.real) > 0:
            break
        size = advance(x, r, direction, image, slope / curvature, length, weights)
        if not monitor.record(size * length / unit) or size < 2 * torch.finfo(r.dtype).eps * first:
            break
    return x
