"""Moving between a grid and the grid of its odd points along one axis.

Even point 2m takes `weights[0][m]` of coarse point m − 1 and `weights[1][m]` of coarse point m. Weights have shape
(2, *grid) with ceil(n/2) points on that axis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fns.kernels.compiling import Array, Offsets, empty, host, jit, runs_compiled
from fns.kernels.threads import split


def resized(grid: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*grid[:axis], length, *grid[axis + 1 :])


def _folded(array: Array, axis: int) -> Array:
    """View as (before, along, after)."""
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)


@jit
def _restrict(start: int, stop: int, out: Array, x: Array, low: Array, high: Array) -> None:
    _, coarse, inner = out.shape
    paired = low.shape[1] - 1
    if inner == 1:
        for o in range(start, stop):
            target, row, left, right = out[o].ravel(), x[o].ravel(), low[o].ravel(), high[o].ravel()
            for m in range(paired):
                target[m] = row[2 * m + 1] + right[m] * row[2 * m] + left[m + 1] * row[2 * m + 2]
            if paired < coarse:
                target[paired] = row[2 * paired + 1] + right[paired] * row[2 * paired]
        return
    for line in range(start, stop):
        o, m = line // coarse, line % coarse
        for k in range(inner):
            out[o, m, k] = x[o, 2 * m + 1, k] + high[o, m, k] * x[o, 2 * m, k]
        if m < paired:
            for k in range(inner):
                out[o, m, k] += low[o, m + 1, k] * x[o, 2 * m + 2, k]


@jit
def _prolong(start: int, stop: int, out: Array, x: Array, low: Array, high: Array) -> None:
    _, coarse, inner = x.shape
    paired = low.shape[1] - 1
    if inner == 1:
        for o in range(start, stop):
            target, row, left, right = out[o].ravel(), x[o].ravel(), low[o].ravel(), high[o].ravel()
            target[0], target[1] = right[0] * row[0], row[0]
            for m in range(coarse - 1):
                target[2 * m + 2] = left[m + 1] * row[m] + right[m + 1] * row[m + 1]
                target[2 * m + 3] = row[m + 1]
            if paired == coarse:
                target[2 * coarse] = left[coarse] * row[coarse - 1]
        return
    for line in range(start, stop):
        o, m = line // coarse, line % coarse
        for k in range(inner):
            out[o, 2 * m + 1, k] = x[o, m, k]
            out[o, 2 * m, k] = high[o, m, k] * x[o, m, k]
        if m > 0:
            for k in range(inner):
                out[o, 2 * m, k] += low[o, m, k] * x[o, m - 1, k]
        if m + 1 == coarse == paired:
            for k in range(inner):
                out[o, 2 * coarse, k] = low[o, coarse, k] * x[o, m, k]


def _run(kernel: object, x: Tensor, weights: Tensor, axis: int, length: int) -> Tensor:
    out = empty(resized(tuple(x.shape), axis + 1, length), x.dtype)
    low, high = (_folded(side, axis) for side in host(weights))
    outer, _, inner = low.shape
    lines = outer if inner == 1 else outer * min(length, x.shape[axis + 1])
    for source, target in zip(host(x), out.numpy(), strict=True):
        split(kernel, lines, low.size, _folded(target, axis), _folded(source, axis), low, high)  # type: ignore[arg-type]
    return out


def restrict(x: Tensor, weights: Tensor, axis: int) -> Tensor:
    coarse = x.shape[axis + 1] // 2
    if runs_compiled(x):
        return _run(_restrict, x, weights, axis, coarse)
    x, (low, high) = x.movedim(axis + 1, -1), weights.movedim(axis + 1, -1)
    even = x[..., ::2]
    from_right = torch.nn.functional.pad(low * even, (-1, coarse + 1 - even.shape[-1]))
    return (x[..., 1::2] + (high * even)[..., :coarse] + from_right).movedim(-1, axis + 1)


def prolong(x: Tensor, weights: Tensor, axis: int) -> Tensor:
    evens = weights.shape[axis + 1]
    length = x.shape[axis + 1] + evens
    if runs_compiled(x):
        return _run(_prolong, x, weights, axis, length)
    x, (low, high) = x.movedim(axis + 1, -1), weights.movedim(axis + 1, -1)
    padded = torch.nn.functional.pad(x, (1, evens - x.shape[-1]))
    even = low * padded[..., :-1] + high * padded[..., 1:]
    return torch.stack([even, padded[..., 1:]], -1).flatten(-2)[..., :length].movedim(-1, axis + 1)


@jit
def _triple_product(
    start: int, stop: int, out: Array, planes: Array, rows: Array, columns: Array, table: Array, n: int, inner: int
) -> None:
    """`table[s]` holds offset s along the axis, its flat shift in the weights across it, and three output slots."""
    coarse, evens = n // 2, (n + 1) // 2
    for line in range(start, stop):
        o, m = line // coarse, line % coarse
        for side in range(-1, 2):
            fine = 2 * m + 1 + side
            if fine >= n:
                continue
            for s in range(len(planes)):
                reach = side + table[s, 0]
                for k in range(inner):
                    value = planes[s, (o * n + fine) * inner + k]
                    if value == 0:  # also every coupling that would leave the grid
                        continue
                    if side != 0:
                        value *= rows[(1 - side) // 2, (o * evens + fine // 2) * inner + k]
                    target = line * inner + k
                    if reach % 2 == 0:
                        out[table[s, 3 + reach // 2], target] += value
                        continue
                    right = (reach + 1) // 2
                    source = (o * evens + m + right) * inner + k + table[s, 1]
                    if m + right > 0:
                        out[table[s, 2 + right], target] += value * columns[0, source]
                    if m + right < coarse:
                        out[table[s, 3 + right], target] += value * columns[1, source]


def coarse_stencil(
    coefficients: Tensor, offsets: Offsets, restriction: Tensor, prolongation: Tensor, axis: int
) -> tuple[Tensor, Offsets]:
    """R A P for one compact per-point stencil (offsets, *grid). It is set-up only, and runs on the host."""
    grid = tuple(coefficients.shape[1:])
    n, inner = grid[axis], math.prod(grid[axis + 1 :])
    coarse_offsets = tuple(sorted({resized(offset, axis, step) for offset in offsets for step in (-1, 0, 1)}))
    weight_strides = [math.prod(prolongation.shape[2 + a :]) for a in range(len(grid))]
    table = np.array(
        [
            [
                offset[axis],
                np.dot(resized(offset, axis, 0), weight_strides),
                *(coarse_offsets.index(resized(offset, axis, step)) for step in (-1, 0, 1)),
            ]
            for offset in offsets
        ]
    )
    planes = host(coefficients).reshape(len(offsets), -1)
    coarse_grid = resized(grid, axis, n // 2)
    out = np.zeros((len(coarse_offsets), math.prod(coarse_grid)), planes.dtype)
    weights = host(restriction).reshape(2, -1), host(prolongation).reshape(2, -1)
    split(_triple_product, out.shape[1] // inner, planes.shape[1], out, planes, *weights, table, n, inner)
    return torch.from_numpy(out).view(-1, *coarse_grid).to(coefficients.device), coarse_offsets
