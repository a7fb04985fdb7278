"""Reading the condition on each boundary of the grid from the operator's rows there."""

import torch
from torch import Tensor

from fns.operators.operator import Operator
from fns.runtime.compiling import along, trailing


def local_scale(A: Operator) -> Tensor:
    """Return the size of each row, (batch, *grid), without the dip that the missing neighbours cause along the sides.

    A scale that jumped at the sides would spoil the smoothest modes of a Neumann problem.
    """
    if A.coupling.is_cpu and A.coupling.amin() > 0:  # a plain copy is several times quicker
        scale = A.coupling.clone()
    else:
        scale = torch.where(A.coupling > 0, A.coupling, A.diagonal.abs())
    for axis, (n, wraps) in enumerate(zip(A.grid, A.periodic, strict=True)):
        if n > 2 and not wraps:
            for face, inner in ((0, 1), (n - 1, n - 2)):
                layer = scale.narrow(axis + 1, face, 1)
                ratios = (scale.narrow(axis + 1, inner, 1) / layer).flatten(1)
                layer *= along(ratios.median(1).values, 0, scale.ndim)
    return scale


def find_boundaries(A: Operator, stencil: Tensor, scale: Tensor | None) -> tuple[str, ...]:
    """Return the sides of the transform that best fits A, whose rows are about `scale` times `stencil`."""
    sides = []
    for axis, n in enumerate(A.grid):
        if A.periodic[axis] or A.is_constant or n <= 2:
            sides.append("periodic" if A.periodic[axis] else "dirichlet")
            continue
        low, high = (_extra_row_sum(A, stencil, scale, axis, end) for end in (-1, 1))
        # A Robin side acts as Neumann on the smoothest mode when its row sum is less than the axis conducts.
        sides.append(boundary_with(low, high, closed_below=2 / n))
    return tuple(sides)


def boundary_with(low: float, high: float, closed_below: float) -> str:
    """Return the transform for an axis whose end rows have these sums: 0 is Neumann, 1 Dirichlet and 2 a wall."""
    closed_low, closed_high = low < closed_below, high < closed_below
    if closed_low or closed_high:
        return "neumann" if closed_low == closed_high else "neumann-wall" if closed_low else "wall-neumann"
    return "wall" if min(low, high) > 1.5 else "dirichlet"


def _extra_row_sum(A: Operator, stencil: Tensor, scale: Tensor | None, axis: int, end: int) -> float:
    """Return the extra row sum on one side, in units of the missing coupling: 0 for Neumann, 1 for Dirichlet."""
    face = list(A.interior(4096))
    face[axis] = slice(0, 1) if end < 0 else slice(-1, None)
    sums = A.coefficients[0][trailing(*face)].sum(0)
    if scale is not None:
        sums = sums / scale[0][tuple(face)]
    missing = abs(
        sum(value for value, offset in zip(stencil.tolist(), A.offsets, strict=True) if offset[axis] * end > 0)
    )
    return float(torch.abs(sums.mean() - stencil.sum())) / missing if missing else 1.0
