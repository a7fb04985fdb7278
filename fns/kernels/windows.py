"""Multiplying by windows on the way into a padded box and on the way out, each in one pass."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import Array, as_3d, empty, host, jit, runs_compiled, trailing
from fns.runtime.threads import split


@jit
def _spread(start: int, stop: int, out: Array, windows: Array, x: Array) -> None:
    n0, n1, n2 = x.shape
    for row in range(start, stop):
        i, j = row // out.shape[2], row % out.shape[2]
        filled = n2 if i < n0 and j < n1 else 0
        for term in range(len(windows)):
            for k in range(filled):
                out[term, i, j, k] = windows[term, i, j, k] * x[i, j, k]
            for k in range(np.uint64(filled), np.uint64(out.shape[3])):
                out[term, i, j, k] = 0


@jit
def _gather(start: int, stop: int, out: Array, windows: Array, fields: Array) -> None:
    _, n1, n2 = out.shape
    for row in range(start, stop):
        i, j = row // n1, row % n1
        for k in range(n2):
            out[i, j, k] = windows[0, i, j, k] * fields[0, i, j, k]
        for term in range(1, len(windows)):
            for k in range(n2):
                out[i, j, k] += windows[term, i, j, k] * fields[term, i, j, k]


def padding(grid: Sequence[int], box: Sequence[int]) -> list[int]:
    """Return the widths with which `torch.nn.functional.pad` extends the far ends of `grid` to `box`."""
    return [width for n, m in zip(grid[::-1], box[::-1], strict=True) for width in (0, m - n)]


def spread(x: Tensor, windows: Tensor, box: tuple[int, ...]) -> Tensor:
    """Return windows (batch or 1, terms, *grid) ⊙ x (batch, *grid), padded with zeros to (batch, terms, *box)."""
    grid = windows.shape[2:]
    if not runs_compiled(x, windows):
        return torch.nn.functional.pad(x.unsqueeze(1) * windows, padding(grid, box))
    out = empty((len(x), windows.shape[1], *box), x.dtype)
    grid_3d, box_3d = as_3d(grid, 1), as_3d(box, 1)
    for source, target, window in zip(host(x), out.numpy(), itertools.cycle(host(windows))):
        arrays = target.reshape(-1, *box_3d), window.reshape(-1, *grid_3d), source.reshape(grid_3d)
        split(_spread, box_3d[0] * box_3d[1], target.size, *arrays)
    return out


def gather(fields: Tensor, windows: Tensor) -> Tensor:
    """Apply the transpose of `spread`: crop, multiply by the windows, and sum over the terms."""
    grid = windows.shape[2:]
    if not runs_compiled(fields, windows):
        return (fields[trailing(*(slice(n) for n in grid))] * windows).sum(1)
    out = empty((len(fields), *grid), fields.dtype)
    grid_3d, box_3d = as_3d(grid, 1), as_3d(fields.shape[2:], 1)
    for source, target, window in zip(host(fields), out.numpy(), itertools.cycle(host(windows))):
        arrays = target.reshape(grid_3d), window.reshape(-1, *grid_3d), source.reshape(-1, *box_3d)
        split(_gather, grid_3d[0] * grid_3d[1], source.size, *arrays)
    return out
