"""Joining the unknowns of a CSR matrix into groups, by union and find: regions, and those in the same unit."""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.rows import size_of
from fns.kernels.sparse import Parts, work_of
from fns.runtime.compiling import Array, jit, jit_inlined, uint64
from fns.runtime.threads import split

# An entry is strong if it is within this factor of its row's diagonal.
_STRONG = 1e3
_CANCELLED = 0.1  # an entry takes part in a row's cancellation if the row's sum is this much smaller
_ROUNDING = 1e-14  # a share of the diagonal that is zero but for rounding
_ONE = uint64(1)


@jit_inlined
def root(first: Array, unknown: int) -> Any:
    i = uint64(unknown)
    while uint64(first[i]) != i:
        first[i] = first[uint64(first[i])]
        i = uint64(first[i])
    return i


@jit_inlined
def _is_strong(size: float, diagonal: float) -> bool:
    return size > 0 and diagonal / _STRONG <= size <= diagonal * _STRONG


class _Rule(NamedTuple):
    """The rule for which entries couple two unknowns. `diagonal` holds sizes; without it, every entry does."""

    mirrored: Array
    diagonal: Array
    loose: Array


@jit_inlined
def _is_plain_tie(rule: _Rule, i: Any, j: Any, e: Any, size: float) -> bool:
    mirrored, diagonal, loose = rule
    if not len(diagonal):
        return size > 0
    return _is_strong(size, diagonal[i]) and (loose[j] if len(loose) else _is_strong(size_of(mirrored[e]), diagonal[j]))


@jit_inlined
def _cancelled(A: Parts, rule: _Rule, i: Any) -> float:
    """Return the size above which an entry takes part in cancelling the diagonal."""
    if len(rule.loose) or not len(rule.diagonal):
        return np.inf
    (starts, _, values), total = A, 0 * A[2][0]
    for e in range(starts[i], starts[i + _ONE]):
        total += values[e]
    size = max(size_of(total) / _CANCELLED, _ROUNDING * rule.diagonal[i])
    return size if size < rule.diagonal[i] else np.inf


@jit
def _join(start: int, stop: int, A: Parts, rule: _Rule, first: Array, waiting: Array) -> None:
    """Among these rows, for those that are `waiting`. A row that reaches beyond them goes on waiting."""
    (starts, columns, values), begin, count = A, uint64(start), uint64(stop - start)
    for i in range(begin, begin + count):
        if not waiting[i]:
            continue
        region, waiting[i], cancelled = root(first, i), False, -1.0  # found when it is needed
        for e in range(starts[i], starts[i + _ONE]):
            j = uint64(columns[e])
            if j - begin >= count:
                waiting[i] = True
            elif j != i and uint64(first[j]) != region:
                size = size_of(values[e])
                is_tie = _is_plain_tie(rule, i, j, e, size)
                if not is_tie and cancelled < 0:
                    cancelled = _cancelled(A, rule, i)
                if is_tie or size > cancelled:
                    other = root(first, j)
                    first[max(region, other)] = region = min(region, other)
    for i in range(begin, begin + count):
        first[i] = first[uint64(first[i])]


def _joined(A: Parts, rule: _Rule, first: Array | None) -> Array:
    size = len(A[0]) - 1
    waiting = rule.loose.copy() if len(rule.loose) else np.ones(size, bool)
    if first is None:
        first = np.arange(size)
        if len(split(_join, size, 2 * work_of(A), A, rule, first, waiting)) == 1:
            return first
    _join(0, size, A, rule, first, waiting)
    return first


def connected_regions(A: Parts) -> Array:
    """Return for each unknown the first unknown that non-zero entries join it to."""
    return _joined(A, _Rule(A[2], np.zeros(0), np.zeros(0, bool)), None)


def coupled_groups(A: Parts, mirrored: Array, diagonal: Array) -> Array:
    """Group the unknowns by couplings that are strong both ways, or that cancel the diagonal in their row's sum."""
    return _joined(A, _Rule(mirrored, diagonal, np.zeros(0, bool)), None)


def join_loose(A: Parts, diagonal: Array, first: Array, loose: Array) -> None:
    """Join the groups `first` further, by any strong coupling between two `loose` unknowns."""
    _joined(A, _Rule(A[2], diagonal, loose), first)
