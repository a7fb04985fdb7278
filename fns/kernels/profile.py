"""One pass over an operator's rows that gives each row's size and kind."""

import numpy as np

from fns.kernels.rows import size_of
from fns.kernels.sparse import Parts, work_of
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined
from fns.runtime.threads import split

HEAVY = 1  # the diagonal fixes the value
BALANCED = 2  # the row's sum is zero to rounding
COUPLED_BACK = 4  # the row is coupled to an earlier one
HOLLOW = 8  # the diagonal is zero
# Leaving out the couplings of a heavy row costs the iteration this factor per round at most.
_PENALTY = 1e4
_ROUNDING = 4 * np.finfo(float).eps
_BLOCK = 512


@jit_inlined
def _kind(diagonal: complex, total: complex, others: float, earlier: float) -> int:
    size = size_of(diagonal)
    return (
        HEAVY * (size > _PENALTY * others)
        + BALANCED * (size_of(total) <= _ROUNDING * (size + others))
        + COUPLED_BACK * (earlier > 0)
        + HOLLOW * (size == 0)
    )


@jit
def _of_planes(
    start: int, stop: int, sizes: Array, kinds: Array, planes: Array, centre: int, is_backward: Array, steps: Array
) -> tuple[bool, bool]:
    unequal = unconjugate = int(not len(steps))
    total, others, earlier = np.empty(_BLOCK, planes.dtype), np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        largest, kind, diagonal = sizes[first:], kinds[first:], planes[centre, first:]
        for k in range(count):
            total[k], others[k], earlier[k], largest[k] = diagonal[k], 0, 0, size_of(diagonal[k])
        for s in range(len(planes)):
            if s == centre:
                continue
            values, backward = planes[s, first:], is_backward[s]
            for k in range(count):
                size = size_of(values[k])
                total[k] += values[k]
                others[k] += size
                earlier[k] += backward * size
                largest[k] = max(largest[k], size)
        for k in range(count):
            kind[k] = _kind(diagonal[k], total[k], others[k], earlier[k])
        if unequal and unconjugate:
            continue
        for s in range(len(steps)):
            skipped = max(steps[s] - first, 0)
            plane, mirrored = planes[s, first + skipped :], planes[-1 - s, first + skipped - steps[s] :]
            for k in range(count - skipped):
                unequal += plane[k] != mirrored[k]
                unconjugate += plane[k] != np.conj(mirrored[k])
    return unequal == 0, unconjugate == 0


@jit
def _of_rows(start: int, stop: int, sizes: Array, kinds: Array, A: Parts) -> None:
    starts, columns, values = A
    for i in range(start, stop):
        diagonal = total = 0 * values[0]
        largest = others = earlier = 0.0
        for e in range(starts[i], starts[i + 1]):
            size = size_of(values[e])
            total += values[e]
            largest = max(largest, size)
            if columns[e] == i:
                diagonal, earlier = values[e], others
            else:
                others += size
        sizes[i], kinds[i] = largest, _kind(diagonal, total, others, earlier)


def stencil_profile(planes: Array, centre: int, is_backward: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Return each row's largest entry and kind, and whether the operator was seen to be symmetric and Hermitian.

    `is_backward` is 1 for the offsets that always point to an earlier row. `steps` says how many rows back the planes
    up to the centre point, if the later ones mirror them; otherwise it is empty.
    """
    sizes, kinds = pages.empty(planes.shape[1]), pages.empty(planes.shape[1], np.uint8)
    return (
        sizes,
        kinds,
        np.all(split(_of_planes, len(sizes), planes.size // 2, sizes, kinds, planes, centre, is_backward, steps), 0),
    )


def sparse_profile(A: Parts) -> tuple[Array, Array]:
    sizes, kinds = pages.empty(len(A[0]) - 1), np.empty(len(A[0]) - 1, np.uint8)
    split(_of_rows, len(sizes), work_of(A), sizes, kinds, A)
    return sizes, kinds
