"""Stencil products: A x, the residual f − A x, and the relaxation x + w (f − A x).

Vectors are (batch, *grid). Coefficients are (batch or 1, offsets, *grid), with grid axes of length one if constant.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fns.runtime import pages
from fns.runtime.compiling import (
    NUMPY_TYPES,
    Array,
    Box,
    Offsets,
    as_3d,
    host,
    jit,
    jit_called,
    jit_inlined,
    runs_compiled,
)
from fns.runtime.threads import split

_PRODUCT, _RESIDUAL, _RELAXATION = range(3)
_SMALL_GRID = 2000


class GridLayout(NamedTuple):
    """A stencil's geometry in three dimensions. `runs[s]` is how many offsets one pass from offset s covers."""

    shape: tuple[int, ...]
    periodic: tuple[int, ...]
    offsets: Array
    runs: Array


@jit_inlined
def neighbouring_row(layout: GridLayout, i: int, j: int, s: int) -> int:
    """Return where the grid row starts that offset s leads to from row (i, j); −1 if it is outside."""
    (n0, n1, n2), (wraps0, wraps1, _) = layout.shape, layout.periodic
    i, j = i + layout.offsets[s, 0], j + layout.offsets[s, 1]
    i, j = i % n0 if wraps0 else i, j % n1 if wraps1 else j
    return (i * n1 + j) * n2 if 0 <= i < n0 and 0 <= j < n1 else -1


def overlaps(offset: tuple[int, ...], grid: tuple[int, ...], periodic: tuple[bool, ...]) -> Iterator[tuple[Box, Box]]:
    """Index pairs (rows, columns) that `offset` couples: one pair, and more where it wraps round."""
    per_axis = []
    for step, n, wraps in zip(offset, grid, periodic, strict=True):
        steps = (step % n, step % n - n) if wraps else (step,)
        per_axis.append(
            [(slice(max(-s, 0), n - max(s, 0)), slice(max(s, 0), n - max(-s, 0))) for s in steps if abs(s) < n]
        )
    for choice in itertools.product(*per_axis):
        yield (..., *(rows for rows, _ in choice)), (..., *(columns for _, columns in choice))


@functools.lru_cache(maxsize=256)
def _couplings(offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> list[tuple[int, Box, Box]]:
    return [(s, *pair) for s, offset in enumerate(offsets) for pair in overlaps(offset, grid, periodic)]


class _TorchProduct(torch.autograd.Function):
    """Shifted slices, summed in place. Autograd's own rule would allocate a whole grid for each slice."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, x: Tensor, couplings: list[tuple[int, Box, Box]]) -> Tensor:
        ctx.save_for_backward(coefficients, x if coefficients.requires_grad else None)
        ctx.couplings = couplings
        planes = coefficients.expand(-1, -1, *x.shape[1:]).unbind(1)
        out = torch.zeros_like(x)
        for s, rows, columns in couplings:
            out[rows].addcmul_(planes[s][rows], x[columns])
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        coefficients, x = ctx.saved_tensors
        planes = coefficients.conj().expand(-1, -1, *grad.shape[1:]).unbind(1)
        grad_x = torch.zeros_like(grad)
        for s, rows, columns in ctx.couplings:
            grad_x[columns].addcmul_(planes[s][rows], grad[rows])
        if x is None:
            return None, grad_x, None
        full = grad.new_zeros(len(grad), len(planes), *grad.shape[1:])
        for s, rows, columns in ctx.couplings:
            full[:, s][rows] += grad[rows] * x[columns].conj()
        full = full.sum_to_size(coefficients.shape)
        return (full if coefficients.is_complex() else full.real), grad_x, None


@jit_called
def _add_three(out: Array, x: Array, coefficients: Array, s: int, target: int, source: int, n: int) -> None:
    """Add the offsets −1, 0 and +1 along one row, in a single pass."""
    t, u, one, spread = np.uint64(target), np.uint64(source), np.uint64(1), int(coefficients.shape[1] > 1)
    if spread:
        for k in range(one, np.uint64(n - 1)):
            total = out[t + k] + coefficients[s, t + k] * x[u + k - one]
            out[t + k] = total + coefficients[s + 1, t + k] * x[u + k] + coefficients[s + 2, t + k] * x[u + k + one]
    else:
        left, middle, right = coefficients[s, 0], coefficients[s + 1, 0], coefficients[s + 2, 0]
        for k in range(one, np.uint64(n - 1)):
            out[t + k] = out[t + k] + left * x[u + k - one] + middle * x[u + k] + right * x[u + k + one]
    first, last, end = target, target + n - 1, source + n - 1
    out[first] = (
        out[first]
        + coefficients[s + 1, first * spread] * x[source]
        + coefficients[s + 2, first * spread] * x[source + 1]
    )
    out[last] = out[last] + coefficients[s, last * spread] * x[end - 1] + coefficients[s + 1, last * spread] * x[end]


@jit_called
def _add_one(out: Array, x: Array, coefficients: Array, s: int, target: int, source: int, n: int, shift: int) -> None:
    t, u = np.uint64(target + max(-shift, 0)), np.uint64(source + max(shift, 0))
    count = np.uint64(max(n - abs(shift), 0))
    if coefficients.shape[1] > 1:
        for k in range(count):
            out[t + k] += coefficients[s, t + k] * x[u + k]
    else:
        value = coefficients[s, 0]
        for k in range(count):
            out[t + k] += value * x[u + k]


@jit
def _sweep_rows(
    start: int, stop: int, out: Array, x: Array, f: Array, w: Array, coefficients: Array, layout: GridLayout, mode: int
) -> None:
    # One grid row at a time keeps `out` in L1. Unsigned indices let the inner loops vectorise.
    (_, n1, n2), wraps = layout.shape, layout.periodic[2]
    for row in range(start, stop):
        base, row_i, row_j = np.uint64(row * n2), row // n1, row % n1
        for k in range(base, base + np.uint64(n2)):
            out[k] = 0
        for s in range(len(coefficients)):
            source, step, run = neighbouring_row(layout, row_i, row_j, s), layout.offsets[s, 2], layout.runs[s]
            if run == 0 or source < 0:
                continue
            if run == 3:
                _add_three(out, x, coefficients, s, row * n2, source, n2)
            elif wraps:
                _add_one(out, x, coefficients, s, row * n2, source, n2, step % n2)
                _add_one(out, x, coefficients, s, row * n2, source, n2, step % n2 - n2)
            else:
                _add_one(out, x, coefficients, s, row * n2, source, n2, step)
        if mode == _RESIDUAL:
            for k in range(base, base + np.uint64(n2)):
                out[k] = f[k] - out[k]
        elif mode == _RELAXATION and len(w) == 1:
            weight = w[0]
            for k in range(base, base + np.uint64(n2)):
                out[k] = x[k] + weight * (f[k] - out[k])
        elif mode == _RELAXATION:
            for k in range(base, base + np.uint64(n2)):
                out[k] = x[k] + w[k] * (f[k] - out[k])


@functools.lru_cache(maxsize=256)
def grid_layout(offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> GridLayout:
    runs = np.ones(len(offsets), np.int64)
    if grid[-1] > 1 and not periodic[-1]:
        for s in range(len(offsets) - 2):
            if offsets[s : s + 3] == tuple((*offsets[s][:-1], step) for step in (-1, 0, 1)):
                runs[s : s + 3] = 3, 0, 0
    return GridLayout(
        as_3d(grid, 1), as_3d(periodic, 0), np.array([as_3d(offset, 0) for offset in offsets], np.int64), runs
    )


def stencil_sweep(
    coefficients: Tensor,
    offsets: Offsets,
    periodic: tuple[bool, ...],
    x: Tensor,
    f: Tensor | None = None,
    w: Tensor | None = None,
) -> Tensor:
    """Return A x; with `f`, f − A x; with `w` too, x + w (f − A x)."""
    grid = tuple(x.shape[1:])
    dtype = x.dtype if coefficients.dtype == x.dtype else torch.promote_types(x.dtype, coefficients.dtype)
    if not runs_compiled(coefficients, x, f, w):
        product = _TorchProduct.apply(coefficients, x.to(dtype), _couplings(offsets, grid, periodic))
        if f is None:
            return product
        return f - product if w is None else torch.addcmul(x, w, f - product)

    points = math.prod(grid)
    xs = host(x).reshape(-1, points)
    out = pages.empty(xs.shape, NUMPY_TYPES[dtype])
    planes = host(coefficients)
    planes = planes.reshape(len(planes), len(offsets), -1)
    fs = out if f is None else host(f).reshape(-1, points)
    ws = out if w is None else host(w).reshape(w.shape[0], -1)
    mode = _PRODUCT if f is None else _RESIDUAL if w is None else _RELAXATION
    result = torch.from_numpy(out.reshape(-1, *grid))
    is_small_batch = len(xs) > 1 and len(grid) < 3 and points <= _SMALL_GRID
    if is_small_batch and planes.shape == (len(xs), len(offsets), points) and ws.shape == xs.shape:
        # The batch becomes one more axis of the grid, because a call for each member would cost more than its work.
        offsets, grid, periodic = tuple((0, *offset) for offset in offsets), (len(xs), *grid), (False, *periodic)
        planes = planes.swapaxes(0, 1).reshape(1, len(offsets), -1)
        out, xs, fs, ws, points = *(array.reshape(1, -1) for array in (out, xs, fs, ws)), xs.size
    layout = grid_layout(offsets, grid, periodic)
    for b in range(len(xs)):
        arrays = out[b], xs[b], fs[b], ws[b % len(ws)], planes[b % len(planes)]
        split(_sweep_rows, points // grid[-1], points * max(len(offsets) // 4, 1), *arrays, layout, mode)
    return result
