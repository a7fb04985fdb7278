"""Sizes of the rows of a stencil (batch, offsets, *grid), each in one pass and without temporaries."""

import math

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import Array, empty, host, jit, jit_inlined, runs_compiled
from fns.runtime.threads import split

_BLOCK = 2048


@jit_inlined
def size_of(value: complex) -> float:
    """`abs`, in a form that loops can vectorise."""
    small, large = min(abs(value.real), abs(value.imag)), max(abs(value.real), abs(value.imag))
    return abs(value.real) if value.imag == 0 else large * math.sqrt(1 + (small / large) ** 2)


@jit
def _off_diagonal(start: int, stop: int, out: Array, planes: Array, centre: int) -> None:
    for first in range(start, stop, _BLOCK):
        low, high = np.uint64(first), np.uint64(min(first + _BLOCK, stop))
        for k in range(low, high):
            out[k] = 0
        for s in range(len(planes)):
            if s != centre:
                for k in range(low, high):
                    out[k] += size_of(planes[s, k])


@jit
def _bounded_inverse(start: int, stop: int, out: Array, diagonal: Array, others: Array) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        size = abs(diagonal[k])
        twice = max(size + size, size + others[k])
        unit = np.conj(diagonal[k]) / size
        out[k] = (unit + unit) / twice


def off_diagonal_size(coefficients: Tensor, centre: int) -> Tensor:
    """Return Σ |off-diagonal entries| of each row."""
    if not runs_compiled(coefficients):
        return coefficients[:, :centre].abs().sum(1) + coefficients[:, centre + 1 :].abs().sum(1)
    batch, offsets, *grid = coefficients.shape
    out, points = empty((batch, *grid), coefficients.dtype.to_real()), math.prod(grid)
    for target, planes in zip(
        out.numpy().reshape(batch, -1), host(coefficients).reshape(batch, offsets, -1), strict=True
    ):
        split(_off_diagonal, points, points, target, planes, centre)
    return out


def bounded_inverse(diagonal: Tensor, others: Tensor) -> Tensor:
    """Return 1/d, reduced in rows that are not diagonally dominant so that Gershgorin's bound on D⁻¹A stays at 2."""
    if not runs_compiled(diagonal, others):
        size = diagonal.abs()
        return torch.sgn(diagonal).conj() / torch.maximum(size, (size + others) / 2)
    out = empty(diagonal.shape, diagonal.dtype)
    split(_bounded_inverse, out.numel(), out.numel(), out.numpy().ravel(), host(diagonal).ravel(), host(others).ravel())
    return out
