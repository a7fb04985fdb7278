"""Undoing a scaling of the rows that hides a symmetric operator, as on stretched or polar grids."""

from dataclasses import replace

import torch
from torch import Tensor

from fns.operators.operator import Operator, unit_offset
from fns.operators.properties import is_hermitian, is_uniform

# Convection is also a row scaling of diffusion, but one whose range grows exponentially with the Péclet number.
_WIDEST_RANGE = 1e12
# Matrix files often keep only six to eight digits.
_TOLERANCE = 1e-5


def symmetrising_scale(A: Operator) -> Tensor | None:
    """s (1, *grid) such that diag(s) A is symmetric, or None if A needs none or has none."""
    if A.dtype.is_complex or is_uniform(A):
        return None
    planes = dict(zip(A.offsets, A.coefficients[0], strict=True))
    scale = A.coefficients.new_ones((1,) * A.dim)
    for axis, n in enumerate(A.grid):
        forward, backward = (planes.get(unit_offset(A.dim, axis, step)) for step in (1, -1))
        if forward is None or backward is None:
            continue
        # s[i + 1] / s[i] = A[i, i + 1] / A[i + 1, i], along a path from the first corner that takes each axis in turn.
        path = (*(slice(None),) * (axis + 1), *(slice(1),) * (A.dim - axis - 1))
        ratios = forward[path].narrow(axis, 0, n - 1) / backward[path].narrow(axis, 1, n - 1)
        if ratios.eq(1).all():
            continue
        steps = torch.cat([torch.ones_like(forward[path].narrow(axis, 0, 1)), ratios.nan_to_num(1, 1, 1)], axis)
        scale = scale * steps.cumprod(axis)
    low, high = torch.aminmax(scale.abs())
    if not high < _WIDEST_RANGE * low or (scale - 1).abs().amax() < _TOLERANCE:
        return None
    scale = scale.expand(1, *A.grid) / (low * high).sqrt()
    return scale if is_hermitian(replace(A, coefficients=A.coefficients * scale.unsqueeze(1)), _TOLERANCE) else None
