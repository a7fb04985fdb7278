"""Gauss–Seidel from any corner for a five- or seven-point operator, and the transfers to its merged cells.

Arrays are (n0, n1, n2), with n1 = 1 in 2D.
"""

from typing import Any, NamedTuple

import numpy as np

from fns.runtime.compiling import Array, jit, jit_fused, jit_inlined

# Added to every value, so that what decays upstream of a source never becomes a slow denormal number.
_TINY = np.float32(1e-30)


class Weights(NamedTuple):
    """The weights of a sweep: minus the couplings to the cells before and after on each axis, over the diagonal.

    They are zero at a boundary that is not periodic, so every axis can wrap.
    """

    before0: Array
    after0: Array
    before1: Array
    after1: Array
    before2: Array
    after2: Array


class Slab(NamedTuple):
    """The layers from `start` up to `stop` along the first axis, and the values in the layers beside them."""

    start: int
    stop: int
    before: Array
    after: Array


@jit_inlined
def _add_across(out: Array, x: Array, weights: Weights, i: int, j: int, before: Array, after: Array) -> None:
    """`before` and `after` are the lines next to line (i, j) along the first axis."""
    (_, n1, n2), lower, upper = x.shape, weights.before0[i, j], weights.after0[i, j]
    for k in range(n2):
        out[k] += lower[k] * before[k] + upper[k] * after[k]
    if n1 > 1:
        before, after, lower, upper = x[i, j - 1], x[i, (j + 1) % n1], weights.before1[i, j], weights.after1[i, j]
        for k in range(n2):
            out[k] += lower[k] * before[k] + upper[k] * after[k]


@jit_inlined
def _add_along(out: Array, line: Array, weights: Array, step: int) -> None:
    first, end = np.int64(step < 0), -1 if step > 0 else 0
    target, factors, source = out[first:], weights[first:], line[1 - first :]
    for k in range(len(line) - 1):
        target[k] += factors[k] * source[k]
    out[end] += weights[end] * line[-1 - end]


@jit_fused
def sweep(x: Array, b: Array, weights: Weights, diagonal: Array, signs: Any, slab: Slab) -> None:
    """Make one sweep of a slab in place, walking each axis in the direction of its sign."""
    _, n1, n2 = x.shape
    rest, step = np.empty(n2, x.dtype), signs[2]
    upstream, downstream = (weights.before2, weights.after2) if step > 0 else (weights.after2, weights.before2)
    for index in range((slab.stop - slab.start) * n1):
        i = slab.start + index // n1 if signs[0] > 0 else slab.stop - 1 - index // n1
        j = index % n1 if signs[1] > 0 else n1 - 1 - index % n1
        line, source, sizes, behind = x[i, j], b[i, j], diagonal[i, j], upstream[i, j]
        for k in range(n2):
            rest[k] = source[k] / sizes[k] + _TINY
        before = x[i - 1, j] if i > slab.start else slab.before[j]
        _add_across(rest, x, weights, i, j, before, x[i + 1, j] if i + 1 < slab.stop else slab.after[j])
        _add_along(rest, line, downstream[i, j], step)
        first, last = (0, n2 - 1) if step > 0 else (n2 - 1, 0)
        previous = line[last]
        # Two cells at a time halve the chain of operations that wait for each other.
        for pair in range(n2 // 2):
            one, two = np.uint64(first + 2 * pair * step), np.uint64(first + (2 * pair + 1) * step)
            line[one] = rest[one] + behind[one] * previous
            previous = (rest[two] + behind[two] * rest[one]) + (behind[two] * behind[one]) * previous
            line[two] = previous
        if n2 % 2:
            line[last] = rest[last] + behind[last] * previous


@jit_fused
def product(start: int, stop: int, out: Array, x: Array, weights: Weights, diagonal: Array) -> None:
    for i in range(start, stop):
        for j in range(x.shape[1]):
            total, line, sizes = out[i, j], x[i, j], diagonal[i, j]
            for k in range(len(line)):
                total[k] = 0
            _add_across(total, x, weights, i, j, x[i - 1, j], x[(i + 1) % len(x), j])
            _add_along(total, line, weights.before2[i, j], np.int64(-1))
            _add_along(total, line, weights.after2[i, j], np.int64(1))
            for k in range(len(line)):
                total[k] = sizes[k] * (line[k] - total[k])


@jit
def restrict(start: int, stop: int, coarse: Array, b: Array, image: Array) -> None:
    """Write each merged cell's total of b − image."""
    n0, n1, n2 = b.shape
    coarse[start:stop] = 0
    for i in range(2 * start, min(2 * stop, n0)):
        for j in range(n1):
            out, source, taken = coarse[i >> 1, j >> 1], b[i, j], image[i, j]
            for k in range(n2 // 2):
                out[k] += (source[2 * k] - taken[2 * k]) + (source[2 * k + 1] - taken[2 * k + 1])
            if n2 % 2:
                out[-1] += source[-1] - taken[-1]


@jit
def prolong(start: int, stop: int, x: Array, coarse: Array, gain: float) -> None:
    for i in range(start, stop):
        for j in range(x.shape[1]):
            line, source = x[i, j], coarse[i >> 1, j >> 1]
            for k in range(len(line) // 2):
                line[2 * k] += gain * source[k]
                line[2 * k + 1] += gain * source[k]
            if len(line) % 2:
                line[-1] += gain * source[-1]
