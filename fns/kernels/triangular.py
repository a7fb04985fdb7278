"""Forward substitution on a grid. It is sequential, so it runs on the host whatever the tensors' device."""

import numpy as np
import torch
from torch import Tensor

from fns.kernels.compiling import Array, Offsets, as_3d, host, jit
from fns.kernels.stencil import grid_layout


@jit
def _substitute(out: Array, r: Array, coefficients: Array, layout: Array, centre: int, order: Array) -> None:
    # `out` starts at zero, so points that are not yet visited drop out of the sum by themselves.
    n0, n1, n2 = layout[0, :3]
    spread = 1 if coefficients.shape[1] > 1 else 0
    row_starts = np.empty(len(coefficients), np.int64)
    for row in range(n0 * n1):
        i = row // n1 if order[0] > 0 else n0 - 1 - row // n1
        j = row % n1 if order[1] > 0 else n1 - 1 - row % n1
        for s in range(len(coefficients)):
            a, b = i + layout[s + 2, 0], j + layout[s + 2, 1]
            a = a % n0 if layout[1, 0] else a
            b = b % n1 if layout[1, 1] else b
            row_starts[s] = (a * n1 + b) * n2 if 0 <= a < n0 and 0 <= b < n1 and s != centre else -1
        for step in range(n2):
            k = step if order[2] > 0 else n2 - 1 - step
            point = (i * n1 + j) * n2 + k
            total = r[point]
            for s in range(len(coefficients)):
                c = k + layout[s + 2, 2]
                c = c % n2 if layout[1, 2] else c
                if row_starts[s] >= 0 and 0 <= c < n2:
                    total -= coefficients[s, point * spread] * out[row_starts[s] + c]
            out[point] = total * (1 / coefficients[centre, point * spread])


def solve_triangle(
    coefficients: Tensor, offsets: Offsets, periodic: tuple[bool, ...], r: Tensor, order: tuple[int, ...]
) -> Tensor:
    """Solve with the part of A that is lower triangular when each axis is walked in the direction `order` (±1)."""
    planes = host(coefficients).reshape(len(coefficients), len(offsets), -1)
    rs = host(r).reshape(len(r), -1)
    out = np.zeros_like(rs)
    layout = grid_layout(offsets, tuple(r.shape[1:]), periodic)
    centre = offsets.index((0,) * len(order))
    for b in range(len(rs)):
        _substitute(out[b], rs[b], planes[b % len(planes)], layout, centre, np.array(as_3d(order, 1)))
    return torch.from_numpy(out).view(r.shape).to(r.device)
