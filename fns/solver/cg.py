"""Flexible conjugate gradients (Notay, 2000), which tolerates a preconditioner in single precision."""

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.kernels.vectors import dot, norm, scaled, update
from fns.operators.operator import Operator
from fns.solver.monitor import Monitor


def cg_cycle(
    A: Operator, M: Approximation, work: torch.dtype, x: Tensor, r: Tensor, unit: float, monitor: Monitor
) -> None:
    """Improve x, whose residual is r, until the monitor stops. Both are overwritten; `unit` is ‖b‖."""
    size = monitor.residuals[-1] * unit
    direction = image = None
    curvature = 0.0
    while True:
        # The step length absorbs any scale, so M sees a unit vector, far from underflow.
        z = M(scaled(r, 1 / size, work))
        if direction is None or image is None:
            direction = scaled(z, 1.0, r.dtype)
        else:
            update(direction, z, keep=-dot(z, image).conjugate() / curvature)
        image = A.apply(direction)
        curvature = dot(direction, image).real
        if not abs(curvature) > 0:
            monitor.record(size / unit)
            monitor.stop = monitor.stop or "stalled"
            return
        step = dot(direction, r) / curvature
        update(x, direction, step)
        update(r, image, -step)
        size = norm(r)
        if not monitor.record(size / unit):
            return
