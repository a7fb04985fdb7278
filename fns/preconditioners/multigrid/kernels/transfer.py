"""Moving between a grid and the grid of its odd points along one axis.

Even point 2m takes `weights[0][m]` of coarse point m − 1 and `weights[1][m]` of coarse point m. Weights have shape
(2, batch or 1, *grid) with ceil(n/2) points on that axis.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import Array, host, jit, resized, runs_compiled
from fns.runtime.threads import split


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


def _run(kernel: Any, x: Tensor, weights: Tensor, axis: int, length: int) -> Tensor:
    sources = host(x)
    out = np.empty(resized(sources.shape, axis + 1, length), sources.dtype)
    outer = math.prod(sources.shape[1 : axis + 1])
    sides = host(weights).reshape(2, weights.shape[1], outer, weights.shape[axis + 2], -1)
    inner = sides.shape[4]
    lines = outer if inner == 1 else outer * min(length, sources.shape[axis + 1])
    for b in range(len(out)):
        views = out[b].reshape(outer, -1, inner), sources[b].reshape(outer, -1, inner)
        pair = sides[:, b % sides.shape[1]]
        split(kernel, lines, pair.size, *views, pair[0], pair[1])
    return torch.from_numpy(out)


def restrict(x: Tensor, weights: Tensor, axis: int) -> Tensor:
    coarse = x.shape[axis + 1] // 2
    if runs_compiled(x):
        return _run(_restrict, x, weights, axis, coarse)
    x, (low, high) = x.movedim(axis + 1, -1), weights.movedim(axis + 2, -1)
    even = x[..., ::2]
    from_right = torch.nn.functional.pad(low * even, (-1, coarse + 1 - even.shape[-1]))
    return (x[..., 1::2] + (high * even)[..., :coarse] + from_right).movedim(-1, axis + 1)


def prolong(x: Tensor, weights: Tensor, axis: int) -> Tensor:
    evens = weights.shape[axis + 2]
    length = x.shape[axis + 1] + evens
    if runs_compiled(x):
        return _run(_prolong, x, weights, axis, length)
    x, (low, high) = x.movedim(axis + 1, -1), weights.movedim(axis + 2, -1)
    padded = torch.nn.functional.pad(x, (1, evens - x.shape[-1]))
    even = low * padded[..., :-1] + high * padded[..., 1:]
    return torch.stack([even, padded[..., 1:]], -1).flatten(-2)[..., :length].movedim(-1, axis + 1)
