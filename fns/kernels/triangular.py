"""Forward substitution on a grid. The CPU takes one point after another, and other devices one wavefront."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from fns.kernels.stencil import GridLayout, grid_layout, neighbouring_row, overlaps
from fns.runtime.compiling import Array, Offsets, as_3d, host, jit


@jit
def _substitute(out: Array, r: Array, coefficients: Array, layout: GridLayout, centre: int, order: Array) -> None:
    # `out` starts at zero, so points that are not yet visited drop out of the sum by themselves.
    (n0, n1, n2), wraps = layout.shape, layout.periodic[2]
    spread = 1 if coefficients.shape[1] > 1 else 0
    row_starts = np.empty(len(coefficients), np.int64)
    for row in range(n0 * n1):
        i = row // n1 if order[0] > 0 else n0 - 1 - row // n1
        j = row % n1 if order[1] > 0 else n1 - 1 - row % n1
        for s in range(len(coefficients)):
            row_starts[s] = -1 if s == centre else neighbouring_row(layout, i, j, s)
        for step in range(n2):
            k = step if order[2] > 0 else n2 - 1 - step
            point = (i * n1 + j) * n2 + k
            total = r[point]
            for s in range(len(coefficients)):
                c = k + layout.offsets[s, 2]
                c = c % n2 if wraps else c
                if row_starts[s] >= 0 and 0 <= c < n2:
                    total -= coefficients[s, point * spread] * out[row_starts[s] + c]
            out[point] = total * (1 / coefficients[centre, point * spread])


@jit
def _depths(earlier: Array, sequence: Array) -> Array:
    depth = np.zeros(len(sequence) + 1, np.int64)
    for point in sequence:
        depth[point] = depth[earlier[:, point]].max() + 1
    return depth[:-1]


@functools.lru_cache(maxsize=64)
def _wavefronts(
    offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...], order: tuple[int, ...], device: torch.device
) -> list[tuple[Tensor, Tensor]]:
    """Groups of points that depend only on earlier groups, with their neighbours. One that comes later is `points`."""
    points = math.prod(grid)
    index = np.arange(points).reshape(grid)
    sequence = index[tuple(slice(None, None, step) for step in order)].ravel()
    turn, neighbours = np.r_[np.argsort(sequence), points], np.full((len(offsets), *grid), points)
    for plane, offset in zip(neighbours, offsets, strict=True):
        for rows, columns in overlaps(offset, grid, periodic):
            plane[rows] = index[columns]
    flat = neighbours.reshape(len(offsets), -1)
    earlier = np.where(turn[flat] < turn[:-1], flat, points)
    depths = _depths(earlier, sequence)
    by_depth, sizes = np.argsort(depths, kind="stable"), np.bincount(depths)[1:].tolist()
    fronts, sources = (
        torch.from_numpy(table).to(device).split(sizes, -1) for table in (by_depth, earlier[:, by_depth])
    )
    return list(zip(fronts, sources, strict=True))


def _by_wavefronts(
    coefficients: Tensor, offsets: Offsets, periodic: tuple[bool, ...], r: Tensor, order: tuple[int, ...]
) -> Tensor:
    right, centre = r.flatten(1), offsets.index((0,) * len(order))
    planes, out = coefficients.flatten(2).expand(-1, -1, right.shape[1]), r.new_zeros(len(r), right.shape[1] + 1)
    for front, sources in _wavefronts(offsets, tuple(r.shape[1:]), periodic, order, r.device):
        entries = planes[:, :, front]
        out[:, front] = (right[:, front] - (entries * out[:, sources]).sum(1)) / entries[:, centre]
    return out[:, :-1].reshape(r.shape)


def solve_triangle(
    coefficients: Tensor, offsets: Offsets, periodic: tuple[bool, ...], r: Tensor, order: tuple[int, ...]
) -> Tensor:
    """Solve with the part of A that is lower triangular when each axis is walked in the direction `order` (±1)."""
    if not r.is_cpu:
        return _by_wavefronts(coefficients, offsets, periodic, r, order)
    planes = host(coefficients).reshape(len(coefficients), len(offsets), -1)
    rs = host(r).reshape(len(r), -1)
    out = np.zeros_like(rs)
    layout = grid_layout(offsets, tuple(r.shape[1:]), periodic)
    centre = offsets.index((0,) * len(order))
    for b in range(len(rs)):
        _substitute(out[b], rs[b], planes[b % len(planes)], layout, centre, np.array(as_3d(order, 1)))
    return torch.from_numpy(out).view(r.shape)
