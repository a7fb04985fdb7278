"""Joining the unknowns of a CSR matrix that are measured in the same unit, by union and find."""

import numpy as np

from fns.kernels.compiling import Array, jit_inlined, jit_rolled
from fns.kernels.rows import size_of
from fns.kernels.sparse import Parts

# An entry is strong if it is within this factor of its row's diagonal.
_STRONG = 1e3
# An entry takes part in a row's cancellation if the row's sum is this much smaller.
_CANCELLED, _ROUNDING = 0.1, 1e-14


@jit_inlined
def root(first: Array, i: int) -> int:
    while first[i] != i:
        first[i] = first[first[i]]
        i = first[i]
    return i


@jit_inlined
def _is_strong(size: float, diagonal: float) -> bool:
    return size > 0 and diagonal / _STRONG <= size <= diagonal * _STRONG


@jit_rolled
def tie_unknowns(A: Parts, mirrored: Array, diagonal: Array, first: Array, loose: Array) -> None:
    """Update `first`, which names the first unknown of each one's group. `diagonal` holds sizes.

    Without `loose`, a tie is a coupling that is strong both ways, or one that cancels the diagonal in its row's sum.
    With it, a tie is any strong coupling between two loose unknowns.
    """
    starts, columns, values = A
    for i in range(len(first)):
        if len(loose) and not loose[i]:
            continue
        total = 0 * values[0]
        for e in range(starts[i], starts[i + 1]):
            total += values[e]
        cancelled = max(size_of(total) / _CANCELLED, _ROUNDING * diagonal[i])
        if not diagonal[i] > cancelled:
            cancelled = np.inf
        own = root(first, i)
        for e in range(starts[i], starts[i + 1]):
            j, size = np.int64(columns[e]), size_of(values[e])
            if first[j] == own:
                continue
            strong = _is_strong(size, diagonal[i])
            if len(loose):
                tied = strong and loose[j]
            else:
                tied = size > cancelled or (strong and _is_strong(size_of(mirrored[e]), diagonal[j]))
            if tied:
                other = root(first, j)
                first[max(own, other)] = min(own, other)
                own = min(own, other)
    for i in range(len(first)):
        first[i] = first[first[i]]
