"""Interpolation weights and the coarse operator R A P for one halving. These are the forms for the CPU."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import NUMPY_TYPES, Array, Offsets, host, jit, resized
from fns.runtime.threads import split


class _Slots(NamedTuple):
    """Where each offset of the fine stencil goes.

    For each offset: its step along the halved axis, its flat shift in the weights across that axis, and the coarse
    offsets that go one point back, stay, and go one point on.
    """

    step: Array
    shift: Array
    coarse: Array


class _Sizes(NamedTuple):
    """The sizes of the two grids. `inner` is the stride of the halved axis."""

    length: int
    inner: int
    margin: int
    fine_points: int
    coarse_points: int


@jit
def _accumulate(
    out: Array, planes: Array, rows: Array, columns: Array, starts: tuple[int, ...], count: int, stride: int
) -> None:
    target, plane, row, column = starts
    t, p, r, c = np.uint64(target), np.uint64(plane), np.uint64(row), np.uint64(column)
    if stride == 1:  # the stride must be a literal for the loop to vectorise
        for k in range(np.uint64(count)):
            out[t + k] += planes[p + k] * rows[r + k] * columns[c + k]
    else:
        for k in range(np.uint64(count)):
            out[t + k] += planes[p + k + k] * rows[r + k] * columns[c + k]


@jit
def _triple_product(
    start: int, stop: int, out: Array, planes: Array, rows: Array, columns: Array, slots: _Slots, sizes: _Sizes
) -> None:
    """Add up R A P one run of points at a time: along the halved axis if it is the last, else across it.

    `rows` and `columns` hold a margin of ones, the low weights, the high weights and another margin. A read that strays
    beyond its line meets a zero coefficient.
    """
    n, inner, margin, fine_points, coarse_points = sizes
    coarse, evens, half = n // 2, (n + 1) // 2, len(rows) // 2 - margin
    stride = 2 if inner == 1 else 1
    for line in range(start, stop):
        o, m = (line, 0) if inner == 1 else (line // coarse, line % coarse)
        target, even = (o * coarse + m) * inner, margin + (o * evens + m) * inner
        for side in range(-1, 2):
            count = coarse if inner == 1 else inner
            if side == 1 and evens == coarse and (inner == 1 or m + 1 == coarse):
                count = coarse - 1 if inner == 1 else 0
            row = 0 if side == 0 else even + half if side < 0 else even + inner
            for s in range(len(slots.step)):
                source = s * fine_points + (o * n + 2 * m + 1 + side) * inner
                reach = side + slots.step[s]
                if reach % 2 == 0:
                    starts = (slots.coarse[s, 1 + reach // 2] * coarse_points + target, source, row, 0)
                    _accumulate(out, planes, rows, columns, starts, count, stride)
                    continue
                right = (reach + 1) // 2
                for end in range(2):
                    column = even + right * inner + slots.shift[s] + end * half
                    starts = (slots.coarse[s, right + end] * coarse_points + target, source, row, column)
                    _accumulate(out, planes, rows, columns, starts, count, stride)


def _with_margins(weights: Tensor, axis: int, n: int, margin: int) -> Array:
    padded = np.ones(weights.numel() + 2 * margin, NUMPY_TYPES[weights.dtype])
    inside = padded[margin:-margin].reshape(weights.shape)
    inside[...] = host(weights)
    # There is no coarse point before the first even point, nor after the last one of an odd axis.
    along = inside.swapaxes(1, axis + 1)
    along[0, 0] = along[1, n // 2 :] = 0
    return padded


def offsets_after_halving(offsets: Offsets, axis: int) -> Offsets:
    return tuple(sorted({resized(offset, axis, step) for offset in offsets for step in (-1, 0, 1)}))


@functools.lru_cache(maxsize=256)
def _slots(offsets: Offsets, axis: int, weight_grid: tuple[int, ...]) -> tuple[Offsets, _Slots]:
    coarse_offsets = offsets_after_halving(offsets, axis)
    strides = [math.prod(weight_grid[a + 1 :]) for a in range(len(weight_grid))]
    shifts = [np.dot(resized(offset, axis, 0), strides) for offset in offsets]
    places = [[coarse_offsets.index(resized(offset, axis, step)) for step in (-1, 0, 1)] for offset in offsets]
    return coarse_offsets, _Slots(np.array([offset[axis] for offset in offsets]), np.array(shifts), np.array(places))


@jit
def _side_sums(start: int, stop: int, out: Array, planes: Array, steps: Array) -> None:
    _, _, evens, inner = out.shape
    for o in range(start, stop):
        for s in range(len(steps)):
            if steps[s] == 0:
                continue
            target, source = out[(steps[s] + 1) // 2, o].ravel(), planes[s, o].ravel()
            if inner == 1:
                for m in range(evens):
                    target[m] -= source[2 * m]
                continue
            for m in range(evens):
                t, p = np.uint64(m * inner), np.uint64(2 * m * inner)
                for k in range(np.uint64(inner)):
                    target[t + k] -= source[p + k]


def flux_weights(coefficients: Tensor, offsets: Offsets, axis: int) -> Tensor:
    """Return the weights by which each even point follows its two neighbours: the ratio of its couplings.

    The coarse basis functions then follow regions of high conductivity, and keep the flux continuous across jumps.
    """
    grid = tuple(coefficients.shape[1:])
    n = grid[axis]
    planes = host(coefficients).reshape(len(offsets), math.prod(grid[:axis]), n, -1)
    weights = np.zeros((2, planes.shape[1], (n + 1) // 2, planes.shape[3]), planes.dtype)
    split(_side_sums, planes.shape[1], planes[0].size, weights, planes, np.array([offset[axis] for offset in offsets]))
    total = np.maximum(weights, 0, out=weights).sum(0, initial=np.finfo(planes.dtype).tiny)
    # At an end of the axis, the row sum is the coupling to a Dirichlet side.
    for end in (0, n - 1)[: 1 + n % 2]:
        total[:, end // 2] += np.maximum(planes[:, :, end].sum(0), 0)
    weights /= total
    return torch.from_numpy(weights).view(2, *resized(grid, axis, -1))


def coarse_stencil(
    coefficients: Tensor, offsets: Offsets, restriction: Tensor, prolongation: Tensor, axis: int
) -> tuple[Tensor, Offsets]:
    """Return R A P for one compact per-point stencil (offsets, *grid)."""
    grid = tuple(coefficients.shape[1:])
    n, inner = grid[axis], math.prod(grid[axis + 1 :])
    coarse_grid = resized(grid, axis, n // 2)
    coarse_offsets, slots = _slots(offsets, axis, tuple(prolongation.shape[1:]))
    margin = int(np.abs(slots.shift).max()) + inner + n
    columns = _with_margins(prolongation, axis, n, margin)
    rows = columns if restriction is prolongation else _with_margins(restriction, axis, n, margin)
    out = np.zeros((len(coarse_offsets), math.prod(coarse_grid)), columns.dtype)
    lines = out.shape[1] // (n // 2 if inner == 1 else inner)
    sizes = _Sizes(n, inner, margin, math.prod(grid), out.shape[1])
    split(_triple_product, lines, math.prod(grid), out.ravel(), host(coefficients).ravel(), rows, columns, slots, sizes)
    return torch.from_numpy(out).view(-1, *coarse_grid), coarse_offsets
