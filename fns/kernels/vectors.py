"""Whole-vector operations of the solve loop, threaded and without temporaries."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.runtime import pages
from fns.runtime.compiling import NUMPY_TYPES, Array, empty, host, jit, jit_reordered, runs_compiled
from fns.runtime.threads import split, split_blas

_COMPILED_POINTS = 16_000  # shorter vectors are left to torch
_IN_CACHE = 65_536  # numbers in one tile of a transposition


def _is_large(*tensors: Tensor) -> bool:
    """Short vectors stay with torch, whose call is cheaper than that of a compiled loop."""
    return tensors[0].numel() >= _COMPILED_POINTS and runs_compiled(*tensors)


def _flat(x: Tensor) -> Array:
    return host(x).reshape(-1)


@jit_reordered
def _dot(start: int, stop: int, x: Array, y: Array) -> complex:
    total = 0.0 * x[0] * y[0]
    for k in range(np.uint64(start), np.uint64(stop)):
        total += np.conj(1.0 * x[k]) * y[k]
    return total


@jit_reordered
def dots_between(start: int, stop: int, x: Array, y: Array, z: Array) -> tuple[complex, complex]:
    first, second = 0.0 * x[0] * y[0], 0.0 * x[0] * z[0]
    for k in range(np.uint64(start), np.uint64(stop)):
        first += np.conj(1.0 * x[k]) * y[k]
        second += np.conj(1.0 * x[k]) * z[k]
    return first, second


@jit
def _update(start: int, stop: int, y: Array, keep: complex, x: Array, weight: complex) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        y[k] = keep * y[k] + weight * x[k]


@jit
def _scale(start: int, stop: int, out: Array, x: Array, weight: float) -> None:
    for k in range(np.uint64(start), np.uint64(stop)):
        out[k] = weight * x[k]


@jit_reordered
def _squares(start: int, stop: int, x: Array, weights: Array) -> tuple[float, float]:
    plain = weighted = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        number, value = 1.0 * x[k], np.float64(weights[k]) * x[k]
        plain += number.real * number.real + number.imag * number.imag
        weighted += value.real * value.real + value.imag * value.imag
    return plain, weighted


@jit_reordered
def _advance(start: int, stop: int, vectors: Any, weights: Array, step: complex, x_step: complex) -> float:
    (x, r, direction, image), total = vectors, 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        x[k] += x_step * direction[k]
        r[k] -= step * image[k]
        value = np.float64(weights[k] if len(weights) else 1) * r[k]
        total += value.real * value.real + value.imag * value.imag
    return total


def _multiply(start: int, stop: int, out: Array, x: Array, y: Array) -> None:
    # NumPy's loop stays vectorised when `out` is x, and a compiled one would not.
    np.multiply(x[start:stop], y[start:stop], out=out[start:stop])


def dot(x: Tensor, y: Tensor) -> complex:
    """Return xᴴ y."""
    if _is_large(x, y):
        return sum(split(_dot, x.numel(), x.numel(), _flat(x), _flat(y)))
    dtype = torch.promote_types(x.dtype, y.dtype)
    return torch.vdot(x.reshape(-1).to(dtype), y.reshape(-1).to(dtype)).item()


def two_dots(x: Tensor, y: Tensor, z: Tensor) -> tuple[complex, complex]:
    """Return xᴴ y and xᴴ z."""
    if not _is_large(x, y, z):
        return dot(x, y), dot(x, z)
    firsts, seconds = zip(*split(dots_between, x.numel(), x.numel(), _flat(x), _flat(y), _flat(z)), strict=True)
    return sum(firsts), sum(seconds)


def norm(x: Tensor, weights: Tensor | None = None) -> float:
    """Return ‖x‖, or ‖weights ⊙ x‖."""
    if weights is not None:
        return norms(x, weights)[1]
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return math.sqrt(dot(parts, parts).real)


def norms(x: Tensor, weights: Tensor | None) -> tuple[float, float]:
    """Return ‖x‖ and ‖weights ⊙ x‖."""
    if weights is None:
        return (norm(x),) * 2
    if x.shape != weights.shape or not _is_large(x, weights):
        return norm(x), norm(x * weights)
    plain, weighted = zip(*split(_squares, x.numel(), x.numel(), _flat(x), _flat(weights)), strict=True)
    return math.sqrt(sum(plain)), math.sqrt(sum(weighted))


def extremes(x: Tensor) -> tuple[float, float]:
    """Return the least and the largest entry of real x; NaN if it holds one."""
    if not _is_large(x.detach()):
        return float(x.amin()), float(x.amax())
    flat = x.numpy(force=True).reshape(-1)
    shares = split(lambda a, b: (flat[a:b].min(), flat[a:b].max()), len(flat), len(flat))
    return float(np.min(shares)), float(np.max(shares))


def update(y: Tensor, x: Tensor, weight: complex = 1.0, keep: complex = 1.0) -> None:
    """Set y ← keep · y + weight · x, in place."""
    if _is_large(y, x) and y.is_contiguous():
        number: Any = NUMPY_TYPES[y.dtype]
        split(_update, y.numel(), y.numel(), _flat(y), number(keep), _flat(x), number(weight))
    else:
        (y if keep == 1 else y.mul_(keep)).add_(x, alpha=weight)


def advance(
    x: Tensor, r: Tensor, direction: Tensor, image: Tensor, step: complex, gain: float, weights: Tensor | None
) -> float:
    """Set x ← x + gain · step · direction and r ← r − step · image, in place. Returns ‖weights ⊙ r‖."""
    if _is_large(x, r, direction, image):
        vectors, sizes = tuple(map(_flat, (x, r, direction, image))), np.zeros(0) if weights is None else _flat(weights)
        return math.sqrt(sum(split(_advance, x.numel(), x.numel(), vectors, sizes, step, gain * step)))
    x.add_(direction, alpha=gain * step)
    return norm(r.sub_(image, alpha=step), weights)


def scaled(x: Tensor, weight: float, dtype: torch.dtype, out: Tensor | None = None) -> Tensor:
    """Return weight · x in `dtype`, as a new tensor or in the contiguous `out`."""
    if not _is_large(x):
        return (x * weight).to(dtype) if out is None else out.copy_(x * weight)
    out = empty(x.shape, dtype) if out is None else out
    split(_scale, x.numel(), x.numel(), _flat(out), _flat(x), float(weight))
    return out


def rescaled(x: Array, weight: float, dtype: Any) -> Array:
    """`scaled` for a flat array."""
    split(_scale, len(x), len(x), out := pages.empty(len(x), dtype), x, weight)
    return out


def multiply(x: Tensor, y: Tensor, overwrite: bool = False) -> Tensor:
    """Return x ⊙ y. With `overwrite`, x may be used for the result."""
    if x.shape != y.shape or not _is_large(x, y):
        return x * y
    dtype = torch.promote_types(x.dtype, y.dtype)
    out = x if overwrite and dtype == x.dtype and x.is_contiguous() else empty(x.shape, dtype)
    split(_multiply, x.numel(), x.numel(), _flat(out), _flat(x), _flat(y))
    return out


def project(basis: Tensor, w: Tensor) -> Array:
    """Return the inner products of the rows of `basis` with the flat vector w."""
    if not runs_compiled(basis, w):
        return host(basis.conj() @ w)
    rows, vector = basis.numpy(), w.numpy()
    return sum(split_blas(lambda a, b: rows[:, a:b] @ vector[a:b].conj(), len(w), rows.size // 2 + len(w))).conj()


def subtract_combination(w: Tensor, basis: Tensor, weights: Array) -> None:
    """Set w ← w − Σ weights[j] · basis[j], in place."""
    if not runs_compiled(basis, w):
        w -= torch.as_tensor(weights).to(basis) @ basis
        return
    rows, vector = basis.numpy(), w.numpy()
    factors = weights.astype(rows.dtype)
    split_blas(
        lambda a, b: np.subtract(vector[a:b], factors @ rows[:, a:b], out=vector[a:b]), len(w), rows.size // 2 + len(w)
    )


def in_rows(x: Tensor) -> Tensor:
    """`x.contiguous()`. torch's own takes several times as long for a transposed block of vectors."""
    if x.ndim != 2 or x.is_contiguous() or not _is_large(x):
        return x.contiguous()
    source, out = x.numpy(force=True), empty(x.shape, x.dtype)
    target, length = out.numpy(), max(x.shape)
    source, target = (source, target) if len(x) == length else (source.T, target.T)
    step = max(_IN_CACHE // min(x.shape), 64)

    def share(start: int, stop: int) -> None:
        for first in range(start * step, stop * step, step):
            target[first : first + step] = source[first : first + step]

    split(share, -(-length // step), x.numel())
    return out


def add(x: Tensor, y: Tensor) -> Tensor:
    """Return x + y. It overwrites x where no gradient needs that."""
    if not runs_compiled(x, y):
        return x + y
    update(x, y)
    return x
